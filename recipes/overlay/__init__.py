"""Reading an overlay, which is the directory of DragonFly's changes to one port.

ir          the ops, as typed and checked structs
dsl         `overlay.dops`, to and from the IR
manifest    `overlay.toml`, to and from the IR
ir_data     the IR as the plain data of JSON and TOML
directory   a whole overlay directory, legacy or not -> its steps on one branch
scopes      folders whose subfolders each belong to one branch
spelling    the file names that are read, and likely misspellings of them
"""
