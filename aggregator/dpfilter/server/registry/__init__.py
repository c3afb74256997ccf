"""Who takes part: enrolment, tickets, groups and suspension, as the log's control records say."""
