from pathlib import Path

import pytest

from cqtraj._cli.main import main


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that has run.toml. Returns what it printed, which for a failure is one line."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert main(command.split()) == status
        printed = capsys.readouterr()
        assert printed.err.count("\n") == bool(status) or "figures" in command
        return printed.err if status else printed.out

    Path("run.toml").write_text(run("example stern-gerlach").replace("ntraj = 1e6", "ntraj = 1e3"))
    return run
