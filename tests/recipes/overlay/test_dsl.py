"""The language, its TOML form, and `dports dsl`."""

import random

import pytest
from generate import WORDS, random_statement
from saved_forms import SAVED_FORMS
from world import Executable, contents, put, texts

from recipes.overlay import dsl, ir
from recipes.overlay.manifest import read_manifest, to_toml

SAMPLE = b"""\
# why
port net/ping
reason "caf\xc3\xa9 \\"x\\" \\\\ #1"
target @main, @2025Q2
mk add USES ssl#comment
target @any
mk disable-if condition "A" \\
    on-missing warn contains "b"
mk target set all <<'MK'
\techo "#" \\
\t\tx
MK
"""


def test_a_file_compiles_to_one_record_per_selector():
    overlay, positions, diagnostics = dsl.parse(SAMPLE)
    assert not diagnostics
    assert overlay == ir.Overlay(
        port=b"net/ping",
        reason='café "x" \\ #1'.encode(),
        ops=(
            ir.TokenAdd(b"USES", b"ssl", id="op-0001-mk-var-token_add", target="@main"),
            ir.TokenAdd(b"USES", b"ssl", id="op-0002-mk-var-token_add", target="@2025Q2"),
            ir.BlockDisable(b"A", b"b", id="op-0003-mk-block-disable", on_missing="warn"),
            ir.TargetSet(b"all", (b'\techo "#" \\', b"\t\tx"), id="op-0004-mk-target-set"),
        ),
    )
    assert [position.line for position in positions] == [5, 5, 7, 9]


@pytest.mark.parametrize("save", SAVED_FORMS.values(), ids=list(SAVED_FORMS))
def test_files_as_people_save_them_read_alike(save):
    clean = dsl.parse(SAMPLE)
    assert dsl.parse(save(SAMPLE)) == clean
    assert read_manifest(save(to_toml(clean.overlay).encode())).overlay == clean.overlay


def test_a_heredoc_is_verbatim():
    (op,) = dsl.parse(b"port a/b\nmk target set a <<'EOF'\n\tx \n\tEOF\n\n\xff\nEOF\n").overlay.ops
    assert op.recipe == (b"\tx ", b"\tEOF", b"", b"\xff")


@pytest.mark.parametrize(
    ("text", "place", "code", "words"),
    [
        ('MK SET A "b"', (2, 1), "E_PARSE_UNEXPECTED_TOKEN", "lower case"),
        ("mk remvoe A b", (2, 4), "E_PARSE_UNEXPECTED_TOKEN", "did you mean `remove`"),
        ("mk target", (2, 4), "E_PARSE_EXPECTED_TOKEN", "`rename`"),
        ("mk set A b", (2, 10), "E_PARSE_EXPECTED_TOKEN", "double quotes"),
        ("mk add A \u201cb\u201d", (2, 10), "E_PARSE_UNEXPECTED_TOKEN", "straight quotes"),
        ('mk set A "b\u201d', (2, 10), "E_PARSE_UNTERMINATED_STRING", "curly"),
        ("mk add A\u00a0b", (2, 8), "E_PARSE_UNEXPECTED_TOKEN", "no-break space"),
        ('mk set A "\u00e9\\d"', (2, 12), "E_PARSE_INVALID_ESCAPE", "\\\\"),
        ("mk add A b c", (2, 12), "E_PARSE_EXPECTED_NEWLINE", "double quotes"),
        ('mk eval A "b" on-missing warn', (2, 15), "E_PARSE_EXPECTED_NEWLINE", "mk eval"),
        ("file copy a b", (2, 13), "E_PARSE_EXPECTED_TOKEN", "`->`"),
        ("mk target set a <<MK\n\tx\nMK", (2, 17), "E_PARSE_INVALID_HEREDOC", "<<'MK'"),
        ("mk target set a <<'MK'\n\tx", (2, 17), "E_PARSE_UNTERMINATED_HEREDOC", "closing"),
        (
            "mk target set a <<'MK'\n\tx\n  MK\nmk target set b <<'MK'\nMK",
            (4, 1),
            "E_PARSE_UNTERMINATED_HEREDOC",
            "indented",
        ),
        ("target @2025q2", (2, 8), "E_SEM_INVALID_TARGET_SCOPE", "write @2025Q2"),
        ("target @any,@main", (2, 8), "E_SEM_INVALID_TARGET_SCOPE", "alone"),
        ("target @main,@main", (2, 8), "E_SEM_INVALID_TARGET_SCOPE", "twice"),
        ("target @main @2025Q1", (2, 8), "E_SEM_INVALID_TARGET_SCOPE", "comma"),
        ("port a/b", (2, 1), "E_SEM_DUPLICATE_DIRECTIVE", "line 1"),
        ("type MASK", (2, 6), "E_SEM_INVALID_VALUE", "lower case"),
        ("mk bump PORTEPOCH", (2, 9), "E_SEM_INVALID_VALUE", "PORTREVISION"),
        ("mk bump PORTREVISION by 100", (2, 25), "E_SEM_INVALID_VALUE", "1 to 99"),
        ("mk unset A on-missing skip", (2, 23), "E_SEM_INVALID_VALUE", "noop"),
        ("mk ensure-include <a.mk>", (2, 19), "E_SEM_INVALID_VALUE", "bare"),
        ('mk set A= "b"', (2, 8), "E_SEM_INVALID_VALUE", "variable"),
        ("\0", (1, 1), "E_PARSE_ENCODING", "UTF-8"),
    ],
)
def test_a_near_miss_gets_one_error_with_its_place_and_the_right_form(text, place, code, words):
    (found,) = dsl.parse(f"port a/b\n{text}\n".encode()).diagnostics
    assert ((found.line, found.column), found.code) == (place, code)
    assert words in f"{found.message} {found.remedy}"


def test_all_errors_come_in_one_run():
    found = dsl.parse(b'mk sett A "b"\ntype x\nmk set A "b\n').diagnostics
    assert [(each.line, each.code) for each in found] == [
        (1, "E_SEM_MISSING_PORT"),
        (1, "E_PARSE_UNEXPECTED_TOKEN"),
        (2, "E_SEM_INVALID_VALUE"),
        (3, "E_PARSE_UNTERMINATED_STRING"),
    ]


@pytest.mark.parametrize(
    ("text", "line", "code", "words"),
    [
        ('\ntype = "port', 2, "E_PARSE_TOML", "TOML"),
        ('[overlay]\ntype = "gone"', 2, "E_SEM_INVALID_VALUE", "mask"),
        ('removed_in = ["2025q2"]', 1, "E_SEM_INVALID_TARGET_SCOPE", "@2025Q2"),
        ('removed-in = ["@main"]', 1, "W_SEM_UNKNOWN_NAME", "removed_in"),
        ('[overlay]\nremoved_in = ["@main"]', 2, "W_SEM_UNKNOWN_NAME", "above"),
        ('\n[[ops]]\nkind = "mk.var.sett"', 2, "E_SEM_INVALID_VALUE", "mk.var.set`"),
        ('[[ops]]\nkind = "mk.var.unset"', 1, "E_SEM_INVALID_VALUE", "name"),
        ('[[ops]]\nkind = "file.remove"\npath = "a"\nx = 1', 1, "E_SEM_INVALID_VALUE", "`x`"),
        ('[[ops]]\nkind = "legacy.purge"\npath = "a"', 1, "E_SEM_INVALID_VALUE", "kind"),
    ],
)
def test_a_bad_manifest_says_where_and_why(text, line, code, words):
    (found,) = read_manifest(text.encode()).diagnostics
    assert (found.line, found.code) == (line, code)
    assert words in f"{found.message} {found.remedy}"


@pytest.mark.parametrize("seed", range(4))
def test_dsl_to_ir_to_toml_to_ir_loses_nothing(seed):
    chance = random.Random(seed)
    awkward = [
        *WORDS,
        b'"',
        b"\\",
        b"'''",
        b"\x7f\x01",
        b"\t",
        b"\xf0\x9f\x90\x89",
        b"\xed\xa0\x80",
    ]
    for _ in range(100):
        lines = [b"port a/b", b'reason "\xff"', b'maintainer "m"', b"type lock", b"patch apply p"]
        for _ in range(8):
            scope = chance.choice([b"@any", b"@main", b"@2025Q1,@2025Q2"])
            lines += [b"target " + scope, random_statement(chance, awkward)]
        overlay, _, diagnostics = dsl.parse(b"\n".join(lines))
        again = read_manifest(to_toml(overlay).encode())
        assert (again.overlay, diagnostics, again.diagnostics) == (overlay, [], [])


@pytest.mark.parametrize("seed", range(4))
def test_damaged_text_gets_errors_and_never_an_exception(seed):
    chance, refused = random.Random(seed), 0
    toml = to_toml(dsl.parse(SAMPLE).overlay).encode()
    for _ in range(500):
        for text, read in ((SAMPLE, dsl.parse), (toml, read_manifest)):
            damaged = bytearray(text)
            for _ in range(3):
                at = chance.randrange(len(damaged))
                damaged[at : at + chance.randrange(4)] = chance.choices(b"\"\\\n <'#@,[]=\xff", k=2)
            found = read(bytes(damaged)).diagnostics
            assert all(each.line and each.column and each.remedy for each in found)
            refused += bool(found)
    assert refused > 500


def test_parse_check_and_plan(bare_world):
    put(bare_world.home, {"good.dops": SAMPLE, "odd.dops": "port a/b\ntype odd\n"})
    run = bare_world.run
    assert run("dsl", "parse", "odd.dops", "--json").report == {"ok": True, "diagnostics": []}
    checked = run("dsl", "check", "odd.dops", status=2)
    assert checked.stderr.startswith("odd.dops:2:6: error[E_SEM_INVALID_VALUE]: ")
    assert run("dsl", "plan", "good.dops", "--json").report["ops"][0] == {
        "id": "op-0001-mk-var-token_add",
        "target": "@main",
        "kind": "mk.var.token_add",
        "on_missing": "error",
        "name": "USES",
        "value": "ssl",
    }
    toml = run("dsl", "plan", "good.dops", "--toml").stdout
    put(bare_world.home, {"overlay.toml": toml})
    assert run("dsl", "plan", "overlay.toml", "--toml").stdout == toml
    assert "absent.dops" in run("dsl", "check", "absent.dops", status=1).stderr


def test_apply_is_all_or_nothing(bare_world):
    port = bare_world.home / "port"
    ops = (
        'port a/b\ntarget @main\nmk set A "3"\n'
        'target @any\nmk set A "2"\nfile materialize x/s -> s\n'
    )
    put(
        bare_world.home,
        {"o/overlay.dops": ops, "o/x/s": Executable("s\n"), "port/Makefile": "A=1\n"},
    )
    apply = ("dsl", "apply", "o/overlay.dops", "--port-root", port, "--target")

    tried = bare_world.run(*apply, "@main", "--dry-run", "--diff")
    assert "--- a/Makefile\n+++ b/Makefile\n@@ -1 +1 @@\n-A=1\n+A= 3\n" in tried.stdout
    put(bare_world.home, {"o/overlay.dops": ops + "mk unset B\nmk unset C\n"})
    assert bare_world.run(*apply, "@main", "--json", status=2).report["summary"]["failed_ops"] == 2
    assert len(bare_world.run(*apply, "@main", "--json", "--strict", status=2).codes) == 1
    assert texts(port) == {"Makefile": "A=1\n"}

    put(bare_world.home, {"o/overlay.dops": ops})
    results = bare_world.run(*apply, "2025q2", "--json").report["op_results"]
    assert [result["status"] for result in results] == ["skipped", "applied", "applied"]
    assert contents(port) == {"Makefile": ("0o644", "A= 2\n"), "s": ("0o755", "s\n")}
