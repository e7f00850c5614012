"""What a run says before its progress bar moves."""

import logging

from tests.runners import gaussian


def test_set_up_is_logged_and_nothing_is_printed(fw, caplog, capfd):
    kernel = fw.wtgs.WTGS(fw.wtgs.normal_model())
    with caplog.at_level(logging.INFO, "wtgs"):
        if fw.name == "pyro":
            kernel.setup(0, *gaussian.data(41))
        else:
            kernel.init(fw.jax.random.key(0), 0, None, gaussian.data(41), {})
    said = [record.getMessage() for record in caplog.records if record.name == "wtgs"]
    assert said[0] == "setting up" and said[-1].startswith("setting up took ")
    assert "sizing the sampler with a pilot run" in said
    assert capfd.readouterr() == ("", "")
