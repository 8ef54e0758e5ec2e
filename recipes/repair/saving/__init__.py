"""Turning a user's edits of a composed port back into changes of its overlay.

markers                conflicts, as the user sees them
tracing                which step each edit belongs to
old_steps, new_steps   edits -> a revision of those steps; steps for the other edits
new_ops, structured    the ops for an edit; `mk` ops among them
meaning                whether those give a Makefile that means what the user's does
reaching               the choices that give the user's edits
"""
