"""The passes over a scene's blocks that apply the corrections."""
