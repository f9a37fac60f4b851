"""The main job, in stages: survey → estimate → correction → image → verdict. Start in `unaided.py`."""
