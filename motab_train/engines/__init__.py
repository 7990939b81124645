"""All contact with vLLM. Begin with `backend.py`, which says what every model offers.

`engine.py`, `worker.py` and `server.py` import torch or vLLM, which takes seconds. The other
modules do not, and import those three only inside a function or for type checking.
"""
