"""Loss detection, congestion control and pacing."""
