"""srsRAN 4G: srsepc, srsenb, srsue and srsmbms."""
