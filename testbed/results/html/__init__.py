"""The report and trend pages: one offline file each."""
