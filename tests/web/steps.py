"""What a visitor does again and again."""

from tests.accounts.people import SETTINGS


def go(page, *links):
    for name in links:
        page.get_by_role("link", name=name, exact=True).click()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def sign_in_as_operator(page, password=SETTINGS["bootstrap_password"]):
    go(page, "Sign in")
    page.get_by_label("User name").fill(SETTINGS["bootstrap_user"])
    page.get_by_label("Password").fill(password)
    press(page, "Sign in")
