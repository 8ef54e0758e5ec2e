"""Reading, applying and writing patches. All of it is pure, so every host gets the same bytes.

model          a `Patch`: one `Part` for each file, and a `Fault` for each change that is unreadable
parse, hunks   bytes -> a `Patch`
place          a part's hunks and a file -> a `Verdict` for each hunk, and the patched file
dragonfly      the verdicts by the rules of DragonFly's patch(1), which patches a port's sources
search         where a run of lines is in a file, or where it comes nearest
names          which file a part is meant for
wording        verdicts and faults -> sentences
write          two versions of a file -> a unified diff
"""
