"""tenure status, where there is no mount."""

import pytest

from harness import run


@pytest.mark.parametrize("name, said", [(".", "not in a Tenure mount"),
                                        ("missing", "No such file or directory")])
def test_a_path_outside_a_mount(tmp_path, name, said):
    done = run("tenure", "status", name, cwd=tmp_path, status=1)
    assert (done.stdout, done.stderr) == ("", f"tenure: {name}: {said}\n")
