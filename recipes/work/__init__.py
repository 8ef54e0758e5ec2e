"""Running the framework's own rules on a port's sources, on disk.

box                          the directory of one such job, and the runs of make in it
system, stand_in.{mk,sh}     the system that make finds there: the real one, or a stand-in for it
log                          what the runs print
files, storing               carrying files between that directory and the store
"""
