"""What counts as evidence that upstream has made a change, or has only renamed a port."""

import random

import pytest
from mending import diff
from world import rounds

from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.policy import policy
from recipes.repair import Effort, LoadedOverlay, Walk, shared, why_not_moved


def plain(files):
    return {path.encode(): NewFile(Kind.FILE, text.encode()) for path, text in files.items()}


def load(overlay, upstream):
    return LoadedOverlay(b"net/ping", plain(overlay), plain(upstream), "@2025Q2", policy())


def rebased(overlay, upstream, earlier=None):
    """The overlay after a walk with no bmake, or None if a step has a conflict."""
    loaded = load(overlay, upstream)
    walk = Walk(loaded, Effort.TIDY, [load(overlay, earlier)] if earlier else [])
    return None if walk.unsettled else loaded.with_files(shared(loaded, walk.revision))


def around(lines, below=""):
    return f"A=1\nB=2\nC=3\n{lines}D=4\nE=5\nF=6\n\n{below}"


# The line that is gone from the Makefile, and the files that upstream has added or added to.
LIVES_ON = [
    ('CONFIGURE_ENV=\tLIBS="-lgnuregex"', {"Makefile": "LIBS+=\t-lgnuregex\n"}),
    ("CONFIGURE_ARGS+=\t--enable-capsicum", {"Makefile": "X_CONFIGURE_ENABLE=\tcapsicum\n"}),
    ("USE_GMAKE=\tyes", {"Makefile": "USES=\tcpe gmake\n"}),
    ("LDFLAGS+=\t-lthr", {"flags.mk": "LIBS=\t-lthr\n"}),
    ("PLIST_FILES=\tsbin/jail", {"pkg-plist": "%%JAIL%%sbin/jail\n"}),
    ("LDFLAGS+=\t-lthr", {"Makefile": '.include "${MASTERDIR}/Makefile"\n'}),
    ("LDFLAGS+=\t-lthr", {"Makefile": '.include "${COMMON}/Makefile.common"\n'}),
    ("\t${CP} one two", {"files/install.sh": "${CP} one two\n"}),
]
IS_GONE = [
    ("LDFLAGS+=\t-lthr", {"Makefile": "# It no longer needs -lthr.\n"}),
    ("BROKEN=\tfails to build", {"Makefile": "USES=\tpython:build\n"}),
    ("LDFLAGS+=\t-L${LOCALBASE}/lib/ours", {"Makefile": "WWW=\t${LOCALBASE}\n"}),
    ("USE_GMAKE=\tyes", {"pkg-descr": "Needs no gmake.\n"}),
]


@pytest.mark.parametrize("how", ["diff", "op"])
@pytest.mark.parametrize(("line", "added"), [*LIVES_ON, *IS_GONE])
def test_a_removal_is_dropped_only_if_its_subject_is_gone(how, line, added):
    exact = line.replace('"', '\\"').replace("\t", "\\t")
    overlay = {
        "diff": {"diffs/a.diff": diff("Makefile", around(line + "\n"), around(""))},
        "op": {"overlay.dops": f'port net/ping\ntext line-remove file Makefile exact "{exact}"\n'},
    }[how]
    repaired = rebased(overlay, added | {"Makefile": around("", added.get("Makefile", ""))})
    assert (repaired is None) == ((line, added) in LIVES_ON)


def test_a_line_that_the_earlier_upstream_had_too_is_no_survivor():
    old, now = (around(line, "OTHER=\t-lthr\n") for line in ("LDFLAGS+=\t-lthr\n", ""))
    overlay = {"diffs/a.diff": diff("Makefile", old, now)}
    assert rebased(overlay, {"Makefile": now}) is None
    assert rebased(overlay, {"Makefile": now}, earlier={"Makefile": old}).files == {}


def test_an_op_is_not_dropped_if_the_earlier_upstream_shows_its_line_replaced():
    overlay = {"overlay.dops": 'port net/ping\ntext line-remove file Makefile exact "USE_X=1"\n'}
    earlier = {"Makefile": around("USE_X=1\n")}
    assert rebased(overlay, {"Makefile": around("WANT=\tsomething\n")}, earlier) is None
    assert rebased(overlay, {"Makefile": around("")}, earlier).steps == ()


@pytest.mark.parametrize(
    ("op", "before", "now"),
    [
        ("mk unset LDFLAGS", "LDFLAGS+=\t-lgnuregex\n", "LIBS+=\t-lgnuregex\n"),
        ("mk unset BROKEN", "BROKEN=\tneeds a jail\n", "IGNORE=\tneeds a jail\n"),
        ("mk target remove post-patch", "post-patch:\n\tfix it\n", "pre-build:\n\tfix it\n"),
        (
            'mk disable-if condition "${V} > 12"',
            ".if ${V} > 12\nL=\t-lkvm\n.endif\n",
            "L=\t-lkvm\n",
        ),
    ],
)
def test_an_op_stays_if_what_it_took_from_the_earlier_upstream_lives_on(op, before, now):
    overlay, earlier = {"overlay.dops": f"port net/ping\n{op}\n"}, {"Makefile": around(before)}
    assert rebased(overlay, {"Makefile": around(now)}, earlier) is None
    assert rebased(overlay, {"Makefile": around("")}, earlier).steps == ()


def test_a_block_that_is_gone_is_no_evidence_without_an_earlier_upstream():
    overlay = {"overlay.dops": 'port net/ping\nmk disable-if condition "${V} > 12"\n'}
    assert rebased(overlay, {"Makefile": around("")}) is None


@pytest.mark.parametrize("now", ["a\nb\ntheirs\nours\n", "ours\ntheirs\na\nb\n"])
def test_a_line_that_upstream_has_added_further_out_at_the_same_end_is_reported(now):
    overlay = {"diffs/a.diff": diff("pkg-plist", "a\nb\n", now.replace("theirs\n", ""))}
    (found,) = load(overlay, {"Makefile": "", "pkg-plist": now}).findings
    assert found.diagnostic.code == "W_LINT_PATCH_UPSTREAM"


@pytest.mark.parametrize(("name", "left"), [("files/patch-lib_net.c", 1), ("files/other", 0)])
def test_a_line_of_remove_stays_if_its_file_was_only_renamed(name, left):
    overlay = {"diffs/REMOVE": "files/patch-src_net.c\n"}
    assert len(rebased(overlay, {"Makefile": "", name: ""}).steps) == left


@pytest.mark.parametrize(("value", "left"), [("${ARGS:N--root=*}", 2), ("${ARGS} --more", 1)])
def test_an_add_stays_if_an_eval_may_take_its_word_out(value, left):
    overlay = {"overlay.dops": f'port net/ping\nmk eval ARGS "{value}"\nmk add ARGS --root=/a\n'}
    assert len(rebased(overlay, {"Makefile": "ARGS=\t--root=/a\n"}).steps) == left


@pytest.mark.parametrize(
    ("entry", "is_rename"),
    [
        ("net/a|net/b|Renamed to match upstream", True),
        ("net/a|net/b|Use upstream naming", True),
        ("net/a|www/a|It is no networking tool", True),
        ("net/a|net/b|Has expired: Move to a newer version", False),
        ("lang/a24|lang/a26|Renamed for the update", False),
        ("net/a|net/b|a was succeeded by b", False),
        ("net/a|net/b|Switch to an active project", False),
        ("net/a|net/b|Move to the actively developed b", False),
        ("lang/a1.9|lang/a2|Renamed", False),
        ("net/a|net/b|Its domain name has lapsed", False),
        ("net/a|net/b|", False),
        ("net/a|net/b@x11|Renamed", False),
    ],
)
def test_only_a_rename_is_followed(entry, is_rename):
    old, new, reason = entry.encode().split(b"|")
    assert (not why_not_moved({old: (new, reason)}, old)) == is_rename


def random_section(chance):
    """Some lines before and after a change. They come from few, so that hunks have twins."""

    def some(fewest, most):
        lines = ["}\n", "\n", "#endif\n", "\treturn;\n", "#ifdef BSD\n"]
        return chance.choices(lines, k=chance.randint(fewest, most))

    above, below = some(3, 3), some(3, 3)
    removed = chance.choice([[], [], ["\ttheirs();\n"]])
    added = [*chance.choice([below[:2], []]), "\tours();\n", *chance.choice([above[1:], []])]
    return [*above, *removed, *below], [*above, *added, *below]


@pytest.mark.parametrize("seed", range(rounds(10, 200)))
def test_a_patch_that_upstream_has_taken_wholly_or_in_part_is_applied_once_or_fails(seed):
    chance, repairs = random.Random(seed), 0
    for _ in range(100):
        twins = [random_section(chance) for _ in range(2)]
        sections = chance.choices(twins, k=chance.randint(1, 4))

        def file_with(taken, sections=sections):
            """The file in which the sections of these indexes are changed."""
            return "".join(
                "".join([*(f"filler {at}.{n}\n" for n in range(6)), *sides[at in taken]])
                for at, sides in enumerate(sections)
            )

        every = range(len(sections))
        overlay = {"diffs/a.diff": diff("a.c", file_with(()), file_with(every))}
        top = "/* new */\n" * chance.choice([0, 0, 3])
        taken = chance.sample(every, chance.randint(1, len(sections)))
        upstream = {"Makefile": "", "a.c": top + file_with(taken)}
        after = rebased(overlay, upstream) or load(overlay, upstream)
        if after.composed and after.composed[b"a.c"].data.decode() == top + file_with(every):
            repairs += 1
        elif after.composed:
            # The rule of composing lets a hunk go to a twin of its place. It must not be silent.
            assert after.files == plain(overlay)
            assert "W_LINT_PATCH_UPSTREAM" in [each.diagnostic.code for each in after.findings]
    assert repairs > 70
