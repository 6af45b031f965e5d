"""These tests need a distribution's kernel, so they are collected only under boot.py."""

import os

collect_ignore_glob = [] if os.environ.get("PQM_TEST_KERNEL") else ["test_*.py"]
