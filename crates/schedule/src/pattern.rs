//! Reads a cron pattern.

use std::ops::Range;

use croner::{
    Cron,
    parser::{CronParser, FixedTimeRule},
};

const REMEDY: &str = "write a minute, an hour, a day, a month and a weekday, like \"0 9 * * 1-5\"";
const HOURS_IN_A_DAY: usize = 24;

struct Field {
    /// One turn of its cycle.
    values: Range<usize>,
    /// What the values may be called, from the first.
    names: &'static [&'static str],
}

const FIELDS: [Field; 5] = [
    Field { values: 0..60, names: &[] },
    Field { values: 0..HOURS_IN_A_DAY, names: &[] },
    Field { values: 1..32, names: &[] },
    Field {
        values: 1..13,
        names: &["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"],
    },
    // Sunday is 7 as well as 0.
    Field { values: 0..7, names: &["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT", "7"] },
];

pub(crate) fn parse(pattern: &str) -> Result<Cron, String> {
    let words: Vec<_> = pattern.split_whitespace().collect();
    let plain = if pattern.trim().starts_with('@') {
        pattern.trim().to_owned()
    } else if words.len() == FIELDS.len() {
        FIELDS.iter().zip(words).map(|(field, word)| field.without_wrapping(word)).collect::<Vec<_>>().join(" ")
    } else {
        return Err(format!("the cron pattern {pattern:?} has {} fields; {REMEDY}", words.len()));
    };

    let parse_with = |rule| {
        // A "sloppy" range is a start with a step, such as `0/15`.
        let parser = CronParser::builder().sloppy_ranges(true).fixed_time_rule(rule).build();
        parser.parse(&plain).map_err(|error| format!("{pattern:?} is not a cron pattern: {error}; {REMEDY}"))
    };

    // When the clocks change, each time of day still runs once, unless the pattern is for every hour. croner's own
    // rules go by how the hours are spelled, and so would tell `0-23` from `*`, and `2,14` from `2-14/12`.
    let by_the_clock = parse_with(FixedTimeRule::All)?;
    if by_the_clock.pattern.hours.values().len() == HOURS_IN_A_DAY {
        parse_with(FixedTimeRule::SingleValue)
    } else {
        Ok(by_the_clock)
    }
}

impl Field {
    /// Spells out each range that passes the end of the cycle, such as `FRI-MON`, since croner refuses those.
    fn without_wrapping(&self, word: &str) -> String {
        // A leading `+` asks that both the day and the weekday match.
        let list = word.trim_start_matches('+');
        let prefix = &word[..word.len() - list.len()];

        let items: Vec<_> = list.split(',').map(|item| self.spell_out(item).unwrap_or_else(|| item.into())).collect();
        format!("{prefix}{}", items.join(","))
    }

    /// Nothing for any other item, which is croner's to read or refuse.
    fn spell_out(&self, item: &str) -> Option<String> {
        let (range, step) = item.split_once('/').unwrap_or((item, "1"));
        let step = step.parse::<u16>().ok().filter(|step| *step > 0)?;
        let (first, last) = range.split_once('-')?;
        let (first, last) = (self.value_of(first)?, self.value_of(last)?);
        if first <= last {
            return None;
        }

        let values = (first..self.values.end).chain(self.values.start..=last).step_by(step.into());
        Some(values.map(|value| value.to_string()).collect::<Vec<_>>().join(","))
    }

    fn value_of(&self, text: &str) -> Option<usize> {
        match self.names.iter().position(|name| name.eq_ignore_ascii_case(text)) {
            Some(index) => Some(self.values.start + index),
            None => text.parse().ok().filter(|value| self.values.contains(value)),
        }
    }
}
