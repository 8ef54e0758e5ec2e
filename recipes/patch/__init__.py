"""Reading and applying patches. All of it is pure, so every host gets the same bytes.

parse        bytes -> a `Patch`: one `Part` for each file, and the `Fault`s that were found
place        a part's hunks and a file -> a `Verdict` for each hunk, and the patched file
dragonfly    the same, by the rules of DragonFly's patch(1), which patches a port's sources
names        which file a part is meant for
wording      verdicts and faults -> sentences
"""
