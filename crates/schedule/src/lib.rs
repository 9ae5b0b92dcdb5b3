//! When a scheduled function next runs. Times are milliseconds since the epoch.

mod pattern;

use jiff::{Span, Timestamp, tz::TimeZone};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Schedule {
    Cron {
        pattern: String,
        timezone: String,
    },
    /// Counted from the deployment. Months are those of the calendar, in UTC.
    Period {
        months: i64,
        milliseconds: i64,
    },
}

impl Schedule {
    /// The first time after `now`, for a schedule that was deployed at `start`.
    pub fn next(&self, start: i64, now: i64) -> Result<i64, String> {
        let instant = |time| Timestamp::from_millisecond(time).map_err(|error| error.to_string());
        match self {
            Self::Cron { pattern, timezone } => {
                let zone = TimeZone::get(timezone)
                    .map_err(|_| format!("{timezone:?} is not a time zone; write it like Europe/Paris"))?;
                let cron = pattern::parse(pattern)?;
                let next =
                    cron.find_next_occurrence(&instant(now - now.rem_euclid(1000))?.to_zoned_datetime(zone), false);
                Ok(next.map_err(|_| format!("the cron pattern {pattern:?} never comes"))?.timestamp().as_millisecond())
            }
            Self::Period { months: 0, milliseconds: ..=0 }
            | Self::Period { months: ..0, .. }
            | Self::Period { milliseconds: ..0, .. } => Err("a period must be longer than 0".into()),
            Self::Period { months: 0, milliseconds } => {
                Ok(start.saturating_add(((now - start).max(0) / milliseconds + 1).saturating_mul(*milliseconds)))
            }
            Self::Period { months, milliseconds } => {
                let start = instant(start)?.to_zoned_datetime(TimeZone::UTC);
                let after = |count: i64| {
                    let date = start.checked_add(Span::new().try_months(count.checked_mul(*months)?).ok()?).ok()?;
                    date.timestamp().as_millisecond().checked_add(count.checked_mul(*milliseconds)?)
                };
                (1..).map_while(after).find(|time| *time > now).ok_or_else(|| "the period is too long".into())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn times(schedule: &Schedule, start: &str, now: &str, count: usize) -> Vec<String> {
        let [start, now] = [start, now].map(|text| text.parse::<Timestamp>().unwrap().as_millisecond());
        let times = std::iter::successors(Some(now), |time| schedule.next(start, *time).ok());
        times.skip(1).take(count).map(|time| Timestamp::from_millisecond(time).unwrap().to_string()).collect()
    }

    fn in_new_york(pattern: &str, now: &str, count: usize) -> Vec<String> {
        times(&Schedule::Cron { pattern: pattern.into(), timezone: "America/New_York".into() }, now, now, count)
    }

    #[test]
    fn a_time_that_the_clocks_skip_runs_as_they_change() {
        assert_eq!(in_new_york("30 2 * * *", "2026-03-07T12:00Z", 2), ["2026-03-08T07:00:00Z", "2026-03-09T06:30:00Z"]);
    }

    #[test]
    fn a_time_that_the_clocks_repeat_runs_once() {
        assert_eq!(in_new_york("30 1 * * *", "2026-10-31T12:00Z", 2), ["2026-11-01T05:30:00Z", "2026-11-02T06:30:00Z"]);
    }

    #[test]
    fn an_hourly_pattern_keeps_its_pace_when_the_clocks_go_back() {
        let expected = ["2026-11-01T05:00:00Z", "2026-11-01T06:00:00Z", "2026-11-01T07:00:00Z"];
        for pattern in ["0 * * * *", "0 0-23 * * *", "0 */1 * * *", "@hourly"] {
            assert_eq!(in_new_york(pattern, "2026-11-01T04:30Z", 3), expected, "{pattern}");
        }
    }

    #[test]
    fn several_times_of_day_each_run_once_as_the_clocks_change_however_they_are_spelled() {
        for pattern in ["30 2,14 * * *", "30 2-14/12 * * *", "30 2/12 * * *"] {
            let expected = ["2026-03-08T07:00:00Z", "2026-03-08T18:30:00Z"];
            assert_eq!(in_new_york(pattern, "2026-03-08T00:00Z", 2), expected, "{pattern}");
        }
        for pattern in ["30 1,13 * * *", "30 1-13/12 * * *", "30 1/12 * * *"] {
            let expected = ["2026-11-01T05:30:00Z", "2026-11-01T18:30:00Z"];
            assert_eq!(in_new_york(pattern, "2026-11-01T00:00Z", 2), expected, "{pattern}");
        }
    }

    #[test]
    fn several_times_in_a_skipped_hour_give_one_run_and_in_a_repeated_hour_one_each() {
        let spring = ["2026-03-08T07:00:00Z", "2026-03-09T06:00:00Z"];
        assert_eq!(in_new_york("*/30 2 * * *", "2026-03-08T00:00Z", 2), spring);
        let autumn = ["2026-11-01T05:00:00Z", "2026-11-01T05:30:00Z", "2026-11-02T06:00:00Z"];
        assert_eq!(in_new_york("*/30 1 * * *", "2026-11-01T00:00Z", 3), autumn);
    }

    #[test]
    fn a_start_with_a_step_and_a_range_that_wraps_mean_their_lists() {
        for (pattern, listed) in [
            ("0/15 * * * *", "0,15,30,45 * * * *"),
            ("58-1 0 * * *", "0,1,58,59 0 * * *"),
            ("0 21-4/2,12 * * *", "0 1,3,12,21,23 * * *"),
            ("0 0 30-2 * *", "0 0 1,2,30,31 * *"),
            ("0 0 1 nov-Feb *", "0 0 1 1,2,11,12 *"),
            ("0 0 * * FRI-MON", "0 0 * * 0,1,5,6"),
            ("0 0 * * 5-2/2", "0 0 * * 0,2,5"),
            ("0 0 * * 7-1", "0 0 * * 0,1"),
            ("0 0 * * FRI-SUN", "0 0 * * 5-7"),
            ("0 0 1-7 * +SAT-MON", "0 0 1-7 * +0,1,6"),
            ("@weekly", "0 0 * * 0"),
        ] {
            let [found, expected] = [pattern, listed].map(|pattern| in_new_york(pattern, "2026-01-01T00:00Z", 20));
            assert_eq!((found.len(), found), (20, expected), "{pattern}");
        }
    }

    #[test]
    fn a_period_keeps_to_its_start_however_late_it_is_asked() {
        let hours = Schedule::Period { months: 0, milliseconds: 6 * 3_600_000 };
        assert_eq!(times(&hours, "2026-01-01T01:00Z", "2026-01-03T08:15Z", 1), ["2026-01-03T13:00:00Z"]);
        let month = Schedule::Period { months: 1, milliseconds: 0 };
        let expected = ["2026-02-28T00:00:00Z", "2026-03-31T00:00:00Z"];
        assert_eq!(times(&month, "2026-01-31T00:00Z", "2026-01-31T00:00Z", 2), expected);
    }

    #[test]
    fn a_pattern_that_is_malformed_or_never_comes_is_refused() {
        for pattern in ["", "* * * *", "61 * * * *", "0 0 30 2 *", "61-2 * * * *", "5-1/0 * * * *", "0 0 * * 8-1"] {
            assert_eq!(in_new_york(pattern, "2026-01-01T00:00Z", 1), [""; 0], "{pattern}");
        }
    }
}
