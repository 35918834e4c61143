"""One small program for all the stages of a search, and a second for its free runs.

A search asks for banks of every size, over pieces of every length, from many starts and with more or fewer sub-steps.
Here all of those are values that the program reads as it runs, so nothing is compiled twice. `steps` says what one
candidate does over a few samples, and `tape` lays out the candidates and the samples for it.
"""
