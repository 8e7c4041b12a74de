"""What comes out: labelled summaries, estimates and waveforms, their warnings and files."""
