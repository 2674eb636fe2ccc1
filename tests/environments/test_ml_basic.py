"""The shipped template, from the real index. A fork must behave like a fresh interpreter."""

import pytest

from tests.harness import needing

PROGRAMS = {
    "seeded": """
        import random, numpy as np
        random.seed(7), np.random.seed(7)
        print(random.random(), np.random.rand(2), np.random.default_rng(7).random())
    """,
    "fit": """
        import pandas as pd
        from sklearn.datasets import load_iris
        from sklearn.ensemble import RandomForestClassifier
        from sklearn.model_selection import cross_val_score
        x, y = load_iris(return_X_y=True)
        forest = RandomForestClassifier(5, random_state=0)
        print(cross_val_score(forest, x, y, cv=2, n_jobs=2))
        pd.DataFrame(x).describe().to_csv("summary.csv")
    """,
    "plot": """
        import matplotlib.pyplot as plt
        plt.plot([1, 4, 9]), plt.title("$x^2$"), plt.savefig("plot.png")
    """,
    "spawn": """
        import multiprocessing as mp
        class Answer:
            value = 42
        def work(_):
            return Answer()
        if __name__ == "__main__":
            with mp.get_context("spawn").Pool(1) as pool:
                print(pool.map(work, [0])[0].value)
    """,
    "warnings and logging": """
        import logging, numpy as np
        logging.warning("careful")
        print(np.float64(1) / 0)
        raise SystemExit(3)
    """,
    "traceback": "import pandas as pd\npd.DataFrame()['absent']",
}


def result(service, code, **fields):
    job = service.run(code, environment="ml-basic", cpu_seconds=10, **fields)
    assert job["termination"] == "exited", job["error"]
    return job["stdout"], job["stderr"], job["execution_metadata"]["exit_code"], job["output_files"]


def test_jobs_are_forked_with_the_packages_loaded(service):
    code = "import sys; print('sklearn' in sys.modules)"
    assert (result(service, code)[0], result(service, code, warm=False)[0]) == ("True\n", "False\n")


@pytest.mark.parametrize("name", PROGRAMS)
def test_forked_job_equals_a_fresh_interpreter(service, name):
    forked = result(service, PROGRAMS[name])
    assert forked == result(service, PROGRAMS[name], warm=False)
    assert any(forked)


def test_warm_jobs_draw_different_numbers(service):
    code = """
        import random, numpy, scipy.stats
        print(random.random(), numpy.random.rand(), scipy.stats.norm.rvs())
    """
    draws = [number for _ in range(6) for number in result(service, code)[0].split()]
    assert len(set(draws)) == 18


def test_matplotlibrc_in_the_upload_is_read(service):
    code = "import matplotlib; print(matplotlib.rcParams['lines.linewidth'])"
    assert result(service, code, files={"matplotlibrc": "lines.linewidth: 9"})[0] == "9.0\n"


def test_requirements_add_only_what_is_missing(service):
    code = "import pandas; print(pandas.DataFrame({'a': [1]}).to_markdown().count('|'))"
    job = service.run(code, environment="ml-basic", **needing("pandas\ntabulate"))
    assert job["stdout"] == "9\n", job["error"]
    assert "Installed 1 package" in job["install"]["output"]
