"""Our declarations of OpenSSL, against its own headers."""

import re
import subprocess
from pathlib import Path

import pytest
from workers.transport.connections.openssl import FUNCTIONS

from tests.rig.machine import ROOT

DECLARATIONS = (ROOT / "workers/transport/connections/openssl.pxd").read_text()
FIELDS = re.findall(r"^    (.+) \(\*(\w+)\)\((.*)\) noexcept", DECLARATIONS, re.MULTILINE)


def test_each_function_is_loaded_into_its_own_field():
    assert [name.encode() for _, name, _ in FIELDS] == FUNCTIONS


def test_the_constants_and_the_functions_are_the_librarys():
    """The compiler refuses a call with too few or too many arguments, or with a number in place of a pointer."""
    if not Path("/usr/include/openssl/ssl.h").exists():
        pytest.skip("needs OpenSSL's headers: sudo apt-get install libssl-dev")
    checks = [f"{name} == {value}" for name, value in re.findall(r"^    (\w+) = (\w+)", DECLARATIONS, re.MULTILINE)]
    checks.append("sizeof(OSSL_PARAM) == 40 && offsetof(OSSL_PARAM, return_size) == 32")
    for result, name, parameters in FIELDS:
        arguments = ", ".join("(void*)0" if "*" in each else f"({each})1" for each in parameters.split(", ") if each)
        checks.append(f"sizeof({name}({arguments})) == sizeof({result})")
    source = "".join(f"#include <openssl/{header}.h>\n" for header in ("ssl", "err", "rand"))
    source += "".join(f'_Static_assert({check}, "{check}");\n' for check in checks)
    compiled = subprocess.run(
        ["cc", "-Werror", "-fsyntax-only", "-xc", "-"], input=source, capture_output=True, text=True
    )
    assert (compiled.returncode, compiled.stderr) == (0, "")
    assert len(checks) > 60
