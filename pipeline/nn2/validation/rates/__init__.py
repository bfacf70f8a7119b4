"""What a survey could have seen: its efficiency, area and control time for fakes of a real time scale."""
