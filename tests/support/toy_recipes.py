"""A worker whose recipes have nothing to do with ports. A label's path names its function."""

import os
import random
import signal
import socket
import sys
import zlib

from protocol.labels import Label
from protocol.messages import NewFile, Output
from protocol.objects import Kind
from protocol.serving import serve


def text(data):
    return Output([], {b"out": NewFile(Kind.FILE, data)})


async def texts_of(client, *labels):
    outcomes = await client.need(list(labels))
    return b"".join([await client.read((await client.tree(o.tree))[b"out"]) for o in outcomes])


async def core(client, _):
    source = await client.read(await client.source(b"src/lib/core.c"))
    return text(source.partition(b"//")[0])


async def server(client, _):
    opt = await client.config_get("opt") or "unset"
    names = b" ".join(await client.glob(b"src/app/*.c"))
    main = await client.read(await client.source(b"src/app/main.c"))
    return text(b"|".join([opt.encode(), names, main, await texts_of(client, Label(b"core"))]))


async def optional(client, _):
    return text(b"present" if await client.source(b"src/optional") else b"absent")


async def names(client, _):
    return text(b" ".join(await client.listing(b"src/*/c?re.*")))


async def side(client, _):
    return text(await texts_of(client, Label(b"core")))


async def diamond(client, _):
    return text(await texts_of(client, *(Label(b"side", flavor=str(n)) for n in range(30))))


async def chain(client, label):
    depth = int(label.flavor)
    return text(
        b"." + await texts_of(client, Label(b"chain", flavor=str(depth - 1))) if depth else b""
    )


async def ring(client, label):
    return text(await texts_of(client, Label(b"ring", flavor=str((int(label.flavor) + 1) % 3))))


async def seesaw(client, label):
    """Which of the two needs the other is a matter of config."""
    if await client.config_get("top") != label.flavor:
        return text(b"bottom")
    return text(
        await texts_of(client, Label(b"seesaw", flavor="b" if label.flavor == "a" else "a"))
    )


async def branch(client, _):
    return text((await client.config_get("branch") + await client.config_get("opt")).encode())


async def pinned(client, _):
    return text(await texts_of(client, Label(b"branch", branch="@2025Q1")))


async def chatty(client, _):
    client.log("hello")
    return text(b"")


async def buggy(client, _):
    await texts_of(client, Label(b"core"))
    raise KeyError("oops")


async def endless(client, _):
    while True:
        pass


async def escape(client, label):
    if label.flavor == "read":
        return text(repr(await client.source(b"src/../secret")).encode())
    return Output([], {b"../out": NewFile(Kind.FILE, b"")})


async def fatal(client, label):
    """Kills its worker, every time or only the first."""
    if label.flavor == "always" or not os.path.exists("died"):
        open("died", "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return text(b"survived")


async def node(client, label):
    """One of a random graph. What it has learnt so far decides what it asks next."""
    number, learnt = int(label.flavor), [label.flavor.encode()]
    for _ in range(4):
        chance = random.Random(b"|".join(learnt))
        path = b"src/%b/%b" % (chance.choice([b"a", b"b"]), chance.choice([b"x", b"y"]))
        below = Label(b"node", flavor=str(chance.randrange(number or 1)))
        match chance.randrange(8 if number else 5):
            case 0 | 1:
                learnt.append(await read(client, await client.source(path)))
            case 2:
                learnt.append(b" ".join(await client.listing(path[:-1] + b"*")))
            case 3:
                learnt.append(
                    str(await client.config_get(chance.choice(["opt", "branch"]))).encode()
                )
            case 4:
                called = await client.call(Label(b"local", "hook"), text(path))
                learnt.append(await client.read((await client.tree(called.tree))[b"out"]))
            case 5:
                learnt.append(await texts_of(client, below.on(chance.choice(["", "", "@2025Q1"]))))
            case _:
                learnt.append(await read(client, await client.part(below, b"first")))
    output = text(b"%x" % zlib.crc32(b"|".join(learnt)))
    output.edits[b"first"] = NewFile(Kind.FILE, learnt[1])
    return output


async def read(client, found):
    return await client.read(found) if found else b"absent"


if __name__ == "__main__":
    connection = socket.socket(fileno=int(sys.argv[1]))
    serve(
        connection, lambda client, label: globals()[label.path.decode()](client, label), b"toy", 1
    )
