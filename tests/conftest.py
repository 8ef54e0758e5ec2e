import signal

import pytest

pytest.register_assert_rewrite("world", "daemons")

from daemons import Daemon  # noqa: E402
from world import PROJECT, World, makefile, put  # noqa: E402

from recipes.host import find_make  # noqa: E402

# If our own caller ignores Ctrl-C or hang-ups, so would the programs that we interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture
def bare_world(tmp_path):
    """Plain roots with nothing in them."""
    return World(tmp_path)


@pytest.fixture
def plain_world(bare_world):
    put(
        bare_world.freebsd,
        {
            "Mk/bsd.port.mk": "OPSYS?= FreeBSD\n",
            "MOVED": "net/old|net/ping|2024-01-02|Renamed\nnet/gone||2024-02-03|Expired\n",
            "devel/lib/Makefile": makefile("lib", "USES=\tgmake"),
            "devel/lib/pkg-plist": "lib/liblib.so\n",
            "devel/tool/Makefile": makefile("tool"),
            "net/ping/Makefile": makefile("ping"),
            "net/Makefile.inc": "SHARED= yes\n",
        },
    )
    bare_world.overlay("devel/lib", "mk add USES ssl")
    return bare_world


@pytest.fixture
def world(plain_world):
    plain_world.use_git()
    return plain_world


@pytest.fixture(params=["git", "plain"])
def any_world(request, plain_world):
    if request.param == "git":
        plain_world.use_git()
    return plain_world


@pytest.fixture
def ports(plain_world):
    """Plain roots, with a framework that bmake can evaluate."""
    if not find_make():
        pytest.skip("needs bmake")
    framework = (PROJECT / "tests/cases/framework.mk").read_text()
    uses = {f"Mk/Uses/{name}.mk": f"HAS_{name}= yes\n" for name in ("gmake", "ssl")}
    put(plain_world.freebsd, {"Mk/bsd.port.mk": framework, "Mk/Scripts/tool.sh": "", **uses})
    return plain_world


@pytest.fixture
def builder(ports):
    """Those roots, with a framework that also has the rules to build a port."""
    with open(ports.freebsd / "Mk/bsd.port.mk", "a") as framework:
        framework.write((PROJECT / "tests/cases/rules.mk").read_text())
    return ports


@pytest.fixture
def daemon(world):
    with Daemon(world) as daemon:
        yield daemon


@pytest.fixture
def anyio_backend():
    return "asyncio"
