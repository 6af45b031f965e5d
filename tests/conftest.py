# These wait for a minute or more. At the end of a run, they would keep one worker busy alone.
LONGEST = ("test_play.py", "test_upgrade.py", "test_manual.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST)
