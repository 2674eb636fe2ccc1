"""The page, served by a pool's gateway."""

from playwright.sync_api import expect

from tests.harness import gate
from tests.pool.cluster import Pool
from tests.web.steps import go


def test_job_outlives_its_worker_and_the_pool_is_shown(page):
    with Pool([{}, {}]) as pool:
        gateway = pool.gateways[0]
        job_id = gateway.begin(f"print('begun', flush=True)\n{gate('watched')}\nprint('ended')")
        page.goto(f"{gateway.url}/#/jobs/{job_id}")
        expect(page.get_by_label("Output")).to_have_text("begun")
        pool.worker_with("watched").stop()
        pool.worker_with("watched").open_gate("watched")
        expect(page.get_by_label("Receipt")).to_contain_text("verified")
        expect(page.get_by_label("Output")).to_contain_text("begins anew.] begun ended")
        go(page, "Pool")
        expect(page.get_by_label("Workers")).to_contain_text("Healthy workers1 of 2")
