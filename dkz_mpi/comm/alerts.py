"""Events that one rank notices and all must act on. Each is a bit, sent with the next message.

STOP: a signal asks the solve to end. SAVE: a checkpoint is due. COPY: ``--survive`` is due to
replicate the estimate. TIME_UP: the time limit has passed.
"""

STOP, SAVE, COPY, TIME_UP = 1, 2, 4, 8
SIGNALLED = STOP | SAVE
ENDING = STOP | TIME_UP
