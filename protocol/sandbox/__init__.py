"""Confining a program to its box: the directory that its run has to itself.

This is below both the recipes, which confine bmake, and the coordinator, which confines users'
recipes. `docs/security.md` says what it promises.

config             what confines on this host: the kernel, a wrapper, or nothing
confined           starting a process that the kernel confines
landlock, seccomp  the rules on files, and those on system calls
warden, broker     the process that starts and ends the runs, and makes some calls for them
"""
