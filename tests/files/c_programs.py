"""Compiling and running C programs against an export."""

import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


def build_and_run(folder, *sources, options=STRICT):
    build = subprocess.run(["cc", *options, *sources, "-lm", "-o", "program"], cwd=folder, capture_output=True)
    assert build.returncode == 0, build.stderr.decode()
    return subprocess.run([folder / "program"], capture_output=True, check=True).stdout.decode()


def run_main(folder, body, names=("model",)):
    """What a program prints whose main function is `body`."""
    includes = "".join(f'#include "{name}.h"\n' for name in names)
    start = f"#include <math.h>\n#include <stdio.h>\n{includes}int main(void) {{\n"
    (folder / "main.c").write_text(f"{start}{body}\nreturn 0;\n}}\n")
    return build_and_run(folder, "main.c", *(f"{name}.c" for name in names))


def call(folder, calls):
    """The status and the result of each call (function, size of its result, *arguments)."""
    body = []
    for function, size, *arguments in calls:
        body.append(f"""{{
            double out[{size + 1}];
            int i;
            for (i = 0; i <= {size}; ++i) out[i] = -77;
            printf("%d", model_{function}({", ".join(map(_argument, arguments))}, out));
            for (i = 0; i <= {size}; ++i) printf(" %.17g", out[i]);
            puts("");
        }}""")
    rows = [np.array(line.split(), dtype=float) for line in run_main(folder, "\n".join(body)).splitlines()]
    assert all(row[-1] == -77 for row in rows), "a function wrote past its result"
    return [(row[0], row[1:-1]) for row in rows]


def _argument(value):
    if isinstance(value, str):
        return value
    if np.ndim(value) == 0:
        return repr(float(value))
    return f"(const double[]){{{', '.join(map(_argument, value))}}}" if len(value) else "NULL"
