"""Speech codecs, the jitter buffer and unicast media sessions."""
