import re

import pytest

from tests.harness import NO_QUOTAS, tar_of

# Each reads a number, and prints its double and the first argument.
PROGRAMS = {
    "python3": "import sys; print(2 * int(input()), sys.argv[1])",
    "node": "console.log(`${2 * require('fs').readFileSync(0, 'utf8')} ${process.argv[2]}`)",
    "bash": 'read n; echo "$((2 * n)) $1"',
    "sh": 'read n; echo "$((2 * n)) $1"',
    "ruby": 'puts "#{2 * $stdin.gets.to_i} #{ARGV[0]}"',
    "Rscript": 'cat(paste0(2 * scan("stdin", quiet=TRUE), " ", commandArgs(TRUE)[1], "\\n"))',
    "perl": 'print 2 * <STDIN>, " $ARGV[0]\\n"',
    "c": """
        #include <math.h>
        #include <stdio.h>
        int main(int argc, char **argv) {
            double n;
            return scanf("%lf", &n) != 1 || !printf("%g %s\\n", sqrt(4 * n * n), argv[1]);
        }
    """,
    "cpp": """
        #include <iostream>
        int main(int, char **argv) {
            int n;
            std::cin >> n;
            std::cout << 2 * n << " " << argv[1] << "\\n";
        }
    """,
    "rust": """
        fn main() {
            let mut line = String::new();
            std::io::stdin().read_line(&mut line).unwrap();
            let n: i32 = line.trim().parse().unwrap();
            println!("{} {}", 2 * n, std::env::args().nth(1).unwrap());
        }
    """,
    "go": """
        package main
        import ("fmt"; "os")
        func main() { var n int; fmt.Scan(&n); fmt.Println(2*n, os.Args[1]) }
    """,
    "java": """
        public class Main {
            public static void main(String[] args) {
                System.out.println(2 * new java.util.Scanner(System.in).nextInt() + " " + args[0]);
            }
        }
    """,
}
COMPILED = ["c", "cpp", "rust", "go", "java"]
PROJECTS = {
    "c": {
        "main.c": '#include "lib/a.h"\nint main(void) { return answer(); }',
        "lib/a.h": "int answer(void);",
        "lib/a.c": "int answer(void) { return 42; }",
    },
    "rust": {
        "main.rs": "mod a;\nfn main() { std::process::exit(a::ANSWER) }",
        "a.rs": "pub const ANSWER: i32 = 42;",
    },
    "go": {
        "go.mod": "module app\ngo 1.18\n",
        "main.go": 'package main\nimport ("os"; "app/a")\nfunc main() { os.Exit(a.Answer) }',
        "a/a.go": "package a\nconst Answer = 42",
    },
    "java": {
        "app/Start.java": "package app;\r\nclass Start { public static void main(String[] a) "
        "{ System.exit(Other.ANSWER); } }",
        "app/Other.java": "package app; class Other { static int ANSWER = 42; }",
    },
}


def test_every_language_is_listed_with_its_version(service):
    listed = {each["name"]: each for each in service.http.get("/environments").json()["languages"]}
    assert list(listed) == list(PROGRAMS)
    assert [name for name in listed if listed[name]["compiled"]] == COMPILED
    for name in listed.keys() - {"sh"}:
        assert re.fullmatch(r"\d+(\.\d+)+", listed[name]["version"]), name
    code = "import platform; print(platform.python_version())"
    assert service.output_of(code).strip() == listed["python3"]["version"]


@pytest.mark.parametrize("name", PROGRAMS)
def test_program_runs(service, name):
    job = service.run(PROGRAMS[name], interpreter=name, stdin="21\n", args=["é x"])
    assert (job["stdout"], job["stderr"], job["error"]) == ("42 é x\n", "", None)
    assert (job["compile"] is not None) == (name in COMPILED)
    assert job["output_files"] == {}


@pytest.mark.parametrize("name", PROJECTS)
def test_project_of_several_files_is_recognised_by_its_extension(service, name):
    manifest = {"entrypoint": "app/Start.java"} if name == "java" else None
    job = service.upload(tar_of(PROJECTS[name]), manifest).json()
    metadata = job["execution_metadata"]
    assert (metadata["interpreter"], metadata["exit_code"]) == (name, 42), job["error"]


@pytest.mark.parametrize("name", COMPILED)
def test_compile_error_is_build_failed(service, name):
    job = service.run("nonsense here;", interpreter=name)
    assert (job["termination"], job["stdout"], job["stderr"]) == ("build_failed", "", "")
    assert "nonsense" in job["compile"]["output"]
    assert job["compile"]["exit_code"] != 0
    assert job["error"].startswith("The program doesn't compile: ")


def test_compilers_output_is_apart_from_the_programs(service):
    code = "#warning mind this\n#include <stdio.h>\nint main() { fputs(WORD, stderr); }"
    job = service.run(code, interpreter="C++", env={"CXXFLAGS": '-DWORD="own"'}, outputs=["**"])
    assert "mind this" in job["compile"]["output"]
    assert (job["stderr"], list(job["output_files"])) == ("own", ["main.cpp"])


def test_compiler_has_its_own_limits_and_is_charged_for(start_service):
    service = start_service(compile_memory_mb=200, **NO_QUOTAS)
    job = service.run("#include <regex>\nint main() {}", interpreter="cpp", memory_mb=8)
    assert job["status"] == "completed", job["error"]
    assert job["compile"]["memory_peak_bytes"] > 8 << 20
    used = service.http.get("/stats").json()["your_quota"]["used"]
    assert used > job["compile"]["cpu_seconds"] - 0.001 > job["execution_metadata"]["cpu_seconds"]
    greedy = service.run('#include "/dev/zero"', interpreter="c")
    assert greedy["termination"] == "build_failed"
    assert "200 MB of memory" in greedy["error"]


def test_java_collects_its_garbage_within_the_jobs_memory(service):
    code = """
        class Main { static byte[] kept; public static void main(String[] a) {
            for (int i = 0; i < 1000; i++) kept = new byte[1 << 20]; } }
    """
    assert service.output_of(code, interpreter="java", memory_mb=128) == ""


def test_operator_adds_languages_which_are_offered_if_the_host_has_them(start_service, tmp_path):
    (tmp_path / "languages.toml").write_text("""
        [awk]
        programs = ["no-such-awk", "awk"]
        options = ["-f"]
        extensions = [".awk"]
        main = "main.awk"

        [absent]
        programs = ["no-such-program"]
        extensions = [".absent"]
        main = "main.absent"
    """)
    service = start_service(environments_dir=tmp_path)
    assert service.output_of("{ print $2 }", interpreter="awk", stdin="a b") == "b\n"
    refused = service.http.post("/run", json={"files": {"main.absent": ""}})
    assert "absent is not available; this host has python3" in refused.json()["error"]
