"""A short run of the fuzzer, in a process of its own, which it caps."""

import launch


def test_short_run_of_the_fuzzer():
    done = launch.python(launch.ROOT / "tests" / "io" / "fuzz.py", "--trials", 50)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("50 trials") == 12
