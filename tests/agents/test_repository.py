import json
import os
import re
import subprocess

import pytest

from sandrun.agents.roster import read_roster
from sandrun.errors import SetupError
from tests.agents.brain import call, code
from tests.harness import Service, until

FILES = {"sum.py": "print(1 + 1)\n", "old": "", "run": "#!/bin/sh\n", ".gitignore": "build/\n"}


class Project:
    def __init__(self, folder):
        self.folder = folder
        self.git("init", "-b", "main")
        for name, text in FILES.items():
            (folder / name).write_text(text)
        (folder / "run").chmod(0o755)
        (folder / "link").symlink_to("/etc/shadow")
        self.git("add", ".")
        self.git("commit", "-m", "Begin")

    def git(self, *arguments):
        who = [
            "-c",
            "user.name=Test",
            "-c",
            "user.email=test@example.org",
            "-c",
            "core.quotePath=false",
        ]
        return subprocess.check_output(["git", *who, *arguments], cwd=self.folder, text=True)

    def share(self):
        """By the remedy that the service prints when it refuses to start."""
        with pytest.raises(AssertionError, match="can't commit") as refused:
            Service(task_repository=self.folder).__enter__()
        subprocess.run(re.search("`(chgrp.*?)`", str(refused.value))[1], shell=True, check=True)
        return self.folder


@pytest.fixture
def project(tmp_path):
    (folder := tmp_path / "my project").mkdir()
    return Project(folder)


def test_task_changes_a_file_and_its_webhook_arrives(start_host, project, site):
    host = start_host(task_repository=project.share())
    edit = call("write_file", path="sum.py", content="print(2 + 2)\n")
    host.brain.will(edit, code("import os, sum; os.remove('old'); open('run', 'a').write('true')"))
    task = host.ended(host.submit("Double the sum", webhookUrl=f"{site.url}/hook"))
    assert task["output"].startswith("4"), task
    assert json.loads(until(lambda: site.requests)[0][3])["commit"] == task["commit"]
    assert (
        project.git("log", "--format=%H %s", "main..worker-1")
        == f"{task['commit']} Double the sum\n"
    )
    assert project.git("diff", "--name-status", "main", "worker-1") == "D\told\nM\trun\nM\tsum.py\n"
    assert project.git("ls-tree", "worker-1", "run").startswith("100755")
    assert (project.git("status", "-s"), project.git("fsck", "--strict")) == ("", "")
    assert (
        host.admin("GET", "/api/workers")[0].items()
        > {"branch": "worker-1", "taskCount": 1}.items()
    )

    def read():
        task = host.ended(host.submit("cat sum.py", agent="shell"))
        return task["output"], task["commit"]

    assert read() == ("print(2 + 2)\n", None)
    project.git("merge", "worker-1")
    (project.folder / "sum.py").write_text("merged")
    project.git("commit", "-am", "Go on")
    assert read() == ("merged", None)


def test_nothing_of_a_tasks_runs_on_the_host(start_host, project):
    host = start_host(task_repository=project.share())
    mark = host.state / "data/mark"  # where the service could write
    (hook := project.folder / ".git/hooks/reference-transaction").write_text(
        f"#!/bin/sh\ntouch {mark}"
    )
    hook.chmod(0o755)
    script = f"""
        test ! -e link || exit
        for name in .git .GIT sub/git~1; do
            mkdir -p $name/hooks
            printf '[core]\\nfsmonitor = touch {mark}\\n' > $name/config
            printf '[filter "x"]\\nclean = touch {mark}' >> $name/config
            printf '#!/bin/sh\\ntouch {mark}' > $name/hooks/pre-commit
        done
        echo '* filter=x' > .gitattributes
        mkdir build; touch build/junk 'é "a"\nD run'
    """
    assert host.ended(host.submit(script, agent="shell"))["status"] == "success"
    changed = project.git("diff", "--name-only", "-z", "main", "worker-1")
    assert changed.split("\0") == [".gitattributes", 'é "a"\nD run', ""]
    assert not os.path.exists(mark)
    assert (
        host.ended(host.submit("touch half; sleep 9", agent="shell", timeout=1))["commit"] is None
    )
    assert project.git("rev-list", "--count", "main..worker-1") == "1\n"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[provider.a]", "did you mean providers"),
        ("[providers.a]\nurl = 'ftp://a'", "provider a: key url"),
        ("[commands.b]\ncommand = ['x']\nhosts = ['a b']", "command b: .*allow"),
    ],
)
def test_fault_in_the_agents_file_is_named(tmp_path, text, named):
    (tmp_path / "agents.toml").write_text(text)
    with pytest.raises(SetupError, match=named):
        read_roster(str(tmp_path / "agents.toml"))
