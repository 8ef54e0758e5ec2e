"""`patch apply`: every part of a patch goes into a folder, or none does."""

from protocol.diagnostics import Code, Diagnostic, Problem, diagnose, did_you_mean, quote
from protocol.messages import NewFile
from protocol.objects import Kind
from recipes.ops.folder import Folder
from recipes.ops.lines import line_end
from recipes.ops.matching import PatchFailed
from recipes.ops.rejections import Failure, hunk_failures, presence_failure
from recipes.overlay.ir import clean_path
from recipes.patch import names, wording
from recipes.patch.model import NO_FILE, Fault, FaultKind, HunkLine, Part
from recipes.patch.parse import parse
from recipes.patch.place import AlreadyApplied, Placed, patched, place
from recipes.patch.search import File
from recipes.patch.taken import Ambiguous, exact_verdicts

# patch(1) passes over these and succeeds, so a patch that has them may be in use.
ONLY_WARNED = (FaultKind.PAST_COUNTS, FaultKind.NO_HUNK, FaultKind.ONLY_IN)
_USUAL_FOLDERS = (b"files", b"dragonfly")  # of a port


def paths_wanted(data: bytes) -> list[bytes]:
    """Return the files that may be read to apply a patch, or to explain why it fails."""
    named = [name for part in parse(data).parts for name in part.names]
    return [path for name in named for path in (name, *names.tails(name))]


def apply_patch(folder: Folder, data: bytes) -> list[Diagnostic]:
    """Apply a patch, and return its warnings. If any part fails, raise and change nothing."""
    patch = parse(data)
    for fault in patch.faults:
        if fault.kind not in ONLY_WARNED or not patch.parts:
            raise PatchFailed(wording.fault_message(fault), _fault_remedy(folder, fault))
    application = _Application(folder)
    with folder.all_or_nothing():
        failures = [failure for part in patch.parts for failure in application.apply(part)]
        if failures:
            message = wording.joined([failure.message for failure in failures])
            remedy = "; ".join(dict.fromkeys(failure.remedy for failure in failures))
            raise PatchFailed(message, remedy, any(failure.is_upstream for failure in failures))
    for fault in patch.faults:
        message, remedy = wording.fault_message(fault), _fault_remedy(folder, fault)
        application.warn(Code.W_APPLY_PATCH_SKIPPED, message, remedy)
    return list(dict.fromkeys(application.warnings))


def _fault_remedy(folder: Folder, fault: Fault) -> str:
    if fault.kind not in (FaultKind.GIT_CHANGE, FaultKind.BINARY):
        return wording.fault_remedy(fault, _top(folder))
    if folder.takes_ops:
        return "take that change out of the patch, and make it with a `file` op"
    return "take that change out of the patch, and put the whole file in replacements/"


def _top(folder: Folder) -> str:
    return f"the directory of {folder.what}"


def _make_again_at_top(folder: Folder) -> str:
    commands = "`git diff --no-prefix --relative`, or `diff -ruN OLD_COPY .`"
    return f"paths start at {_top(folder)}: there, run {commands}"


def subject_of(part: Part, folder: Folder) -> bytes:
    """Return the simplest of a part's names that exist, or of all if none does."""
    # An old name outside the folder only tells where its author kept the original.
    inside = [name for name in part.names[:-1] if clean_path(name)] + part.names[-1:]
    try:
        paths = [folder.resolve(name) for name in inside or [NO_FILE]]
    except Problem as problem:
        message = problem.diagnostic.message
        raise Problem(problem.diagnostic.code, message, _make_again_at_top(folder)) from None
    return names.simplest([path for path in paths if path in folder.entries] or paths)


def in_line_ends_of(data: bytes, part: Part) -> Part:
    """Undo what an editor did to a patch's line ends, and give a CRLF file's new lines CRLF."""
    texts = [line.text for hunk in part.hunks for line in hunk.lines]
    is_crlf_file = line_end(data) == b"\r\n"
    if part.is_crlf:
        if not is_crlf_file or any(text.endswith(b"\r\r\n") for text in texts):
            return part.with_lines(_without_cr)
    elif is_crlf_file and not any(b"\r" in text for text in texts):
        return part.with_lines(_with_cr_if_added)
    return part


class _Application:
    """One patch as it is applied to a folder, with the warnings so far."""

    def __init__(self, folder: Folder) -> None:
        self.warnings: list[Diagnostic] = []
        self._folder = folder

    def warn(self, code: Code, message: str, remedy: str) -> None:
        self.warnings.append(diagnose(code, message, remedy))

    def apply(self, part: Part) -> list[Failure]:
        """Apply one part, or return the reasons why it cannot be applied."""
        folder, path = self._folder, subject_of(part, self._folder)
        entry = folder.entries.get(path)
        if entry is None and (misdirected := self._misdirected(part, path)):
            return [misdirected]
        if entry is None and not part.starts_from_nothing:
            return [self._no_file(part, path)]
        old = folder.read(path) if entry else b""
        if part.is_crlf:
            remedy = "save it with LF line ends, as diff wrote it"
            self.warn(Code.W_APPLY_PATCH_CRLF, "the patch was saved with CRLF line ends", remedy)
        part, file = in_line_ends_of(old, part), File(old)
        if part.creates and old:
            is_done = file.lines == [line for hunk in part.hunks for line in hunk.new]
            content = "that content" if is_done else "other content"
            message = f"it creates {quote(path)}, which is there with {content}"
            return [presence_failure(folder, path, message, is_done)]
        verdicts = place(part.hunks, file)
        if failures := hunk_failures(folder, path, part, verdicts):
            return failures
        new = patched(file, verdicts)
        if part.deletes and new:
            message = f"it deletes {quote(path)}, which has lines that it does not remove"
            return [Failure(message, f"make the patch again, against {folder.what} as it is now")]
        self._warn_of_suspect_path(part, path, file)
        self._warn_of_fuzz(path, [each for each in verdicts if isinstance(each, Placed)])
        self._warn_of_twins(path, part, file)
        if not part.deletes:
            new_kind = Kind.EXECUTABLE if part.is_executable else Kind.FILE
            folder.place(path, NewFile(entry.kind if entry else new_kind, new))
        elif entry:
            folder.remove(path)
        return []

    def _misdirected(self, part: Part, path: bytes) -> Failure | None:
        """Return a failure if `path`, which is not in the folder, seems to have a stray prefix."""
        folder, (top, _, rest) = self._folder, path.partition(b"/")
        if not rest or folder.below(top):
            return None
        if part.starts_from_nothing:
            if not part.has_git_prefixes and top != b"b":
                return None
            message = f"it would create {quote(path)}, with git's prefix {quote(top + b'/')}"
            return Failure(message, _make_again_at_top(folder))
        meant = names.without_prefix(part, folder.entries)
        if meant is None or not (names.compares_directories(part) or self._fits(part, meant)):
            return None
        message = f"there is no {quote(path)} in {folder.what}, but there is {quote(meant)}"
        return Failure(message, _make_again_at_top(folder))

    def _fits(self, part: Part, path: bytes) -> bool:
        file = File(self._folder.data(self._folder.entries[path]))
        return any(isinstance(verdict, Placed) for verdict in place(part.hunks, file))

    def _no_file(self, part: Part, path: bytes) -> Failure:
        folder = self._folder
        message = f"there is no {quote(path)} in {folder.what}"
        failure = presence_failure(folder, path, message, is_done=part.deletes)
        return failure._replace(remedy=did_you_mean(path, folder.entries) + failure.remedy)

    def _warn_of_suspect_path(self, part: Part, path: bytes, file: File) -> None:
        """Warn if a lone hunk that starts from nothing seems to name the wrong file.

        Such a hunk fits anywhere, so its fitting does not prove the name right.
        """
        folder, (top, _, rest) = self._folder, path.partition(b"/")
        if len(part.hunks) > 1 or not part.starts_from_nothing:
            return
        if any(line.strip() and line in file for line in part.hunks[0].new):
            message = f"it seems meant to create {quote(path)}, but goes above the existing one"
            self.warn(Code.W_APPLY_PATCH_SUSPECT, message, "make it again, with lines of context")
        elif not file.lines and rest and top not in _USUAL_FOLDERS and not folder.below(top):
            message = f"it creates {quote(path)}, and {folder.what} has no {quote(top + b'/')}"
            self.warn(Code.W_APPLY_PATCH_SUSPECT, message, _make_again_at_top(folder))

    def _warn_of_twins(self, path: bytes, part: Part, file: File) -> None:
        """Warn of a hunk that has gone to a twin of its place, which has its result already."""
        for number, found in enumerate(exact_verdicts(part.hunks, file), 1):
            if isinstance(found, AlreadyApplied | Ambiguous):
                line = self._folder.numbering(path)(found.at + found.hunk.leading + 1)
                message = f"hunk #{number} applies, but {quote(path)} has its result at line {line}"
                remedy = "drop that hunk if upstream has taken it, or else make the patch again"
                self.warn(Code.W_LINT_PATCH_UPSTREAM, message, remedy)

    def _warn_of_fuzz(self, path: bytes, placed: list[Placed]) -> None:
        fuzzy = {number: each for number, each in enumerate(placed, 1) if each.fuzz}
        if fuzzy:
            numbered = self._folder.numbering(path)
            hunks = ", ".join(
                f"hunk #{number} at line {numbered(each.at + each.hunk.leading + 1)}"
                for number, each in fuzzy.items()
            )
            remedy = "check that it landed in the right place, and make the patch again"
            message = f"it fits {quote(path)} only with fuzz: {hunks}"
            self.warn(Code.W_LINT_PATCH_FUZZ, message, remedy)


def _without_cr(line: HunkLine) -> bytes:
    text = line.text
    return text[:-2] + b"\n" if text.endswith(b"\r\n") else text.removesuffix(b"\r")


def _with_cr_if_added(line: HunkLine) -> bytes:
    return line.text.replace(b"\n", b"\r\n") if line.mark == "+" else line.text
