"""Reading, applying and writing patches. All of it is pure, so every host gets the same bytes.

model          a `Patch`: one `Part` for each file, and a `Fault` for each change that is unreadable
parse, hunks   bytes -> a `Patch`
place          a part's hunks and a file -> a `Verdict` for each hunk, and the patched file
dragonfly      the verdicts by the rules of DragonFly's patch(1), which patches a port's sources
taken          which hunks the file has already
search         where a run of lines is in a file, or where it comes nearest
names          which file a part is meant for
wording        verdicts and faults -> sentences
changes        two lists of lines -> the `Change`s between them
align          which line of a file is which line of an earlier version
merge          a change and a file that has drifted -> where it surely goes, or a conflict
layout         the indentation and line ends that merged lines get
line_sets      the same for packing lists, whose order means nothing
write          two versions of a file -> a unified diff
rewrite        a patch, with some of its parts written afresh
"""
