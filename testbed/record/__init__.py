"""The types that every layer shares: observations, audio, trials and errors."""
