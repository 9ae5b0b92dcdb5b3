//! Recent failures, with repeats of one mistake folded together.

use scaler_protocol::Failure;
use serde::Serialize;

use crate::Filter;

/// Failures of one function that have the same traceback and type of exception, whatever its message.
#[derive(Debug, Serialize)]
pub struct FailureGroup<'a> {
    #[serde(flatten)]
    pub latest: &'a Failure,
    /// The line that names the exception.
    pub summary: &'a str,
    pub count: u64,
}

/// Latest first, from failures that are oldest first.
pub fn group_failures<'a>(failures: &'a [Failure], filter: &Filter) -> Vec<FailureGroup<'a>> {
    let mut groups = Vec::<(_, FailureGroup)>::new();
    for failure in failures.iter().rev().filter(|f| filter.admits([&f.function, &f.worker, &f.text])) {
        let (frames, summary) = split_traceback(&failure.text);
        let key = (&failure.function, frames, summary.split(':').next());
        match groups.iter_mut().find(|(other, _)| *other == key) {
            Some((_, group)) => group.count += 1,
            None => groups.push((key, FailureGroup { latest: failure, summary, count: 1 })),
        }
    }
    groups.into_iter().map(|(_, group)| group).collect()
}

/// The frames, and the first line after them, since a message may have several. Other text has no frames.
fn split_traceback(text: &str) -> (&str, &str) {
    let last_frame = text.rfind("\n  File \"").map_or(0, |at| at + 1);
    let indented = text[last_frame..].split_inclusive('\n').take_while(|line| line.starts_with([' ', '\n']));
    let (frames, rest) = text.split_at(last_frame + indented.map(str::len).sum::<usize>());
    (frames, rest.lines().next().or_else(|| text.trim_end().lines().next_back()).unwrap_or_default().trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summaries(texts: &[String]) -> Vec<(String, u64)> {
        let failures = Vec::from_iter(texts.iter().map(|text| Failure { text: text.clone(), ..Failure::default() }));
        group_failures(&failures, &Filter::default()).iter().map(|group| (group.summary.into(), group.count)).collect()
    }

    fn raised(line: u32, exception: &str) -> String {
        format!("Traceback (most recent call last):\n  File \"a.py\", line {line}, in f\n    g()\n{exception}\n")
    }

    #[test]
    fn one_mistake_with_many_messages_is_one_group() {
        let texts =
            [raised(1, "KeyError: 1"), raised(2, "KeyError: 2"), raised(1, "OSError"), raised(1, "KeyError: 3")];
        let expected = [("KeyError: 3".into(), 2), ("OSError".into(), 1), ("KeyError: 2".into(), 1)];
        assert_eq!(summaries(&texts), expected);
    }

    #[test]
    fn the_summary_is_the_line_that_names_the_exception() {
        let texts = [raised(1, "ValueError: first\nsecond"), "its worker died".into(), String::new()];
        let expected = [(String::new(), 1), ("its worker died".into(), 1), ("ValueError: first".into(), 1)];
        assert_eq!(summaries(&texts), expected);
    }
}
