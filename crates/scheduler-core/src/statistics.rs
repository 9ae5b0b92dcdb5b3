//! Counters and short histories for the monitors. Each is bounded, and costs a task a few additions.

use std::{cell::Cell, collections::VecDeque, rc::Rc, time::Duration};

use rustc_hash::FxHashMap;
use scaler_protocol::{
    ClientId, ClusterEvent, Ending, Failure, Outcome, Span, Spec, TaskId, limits::NAME_BYTES, truncated,
};

use crate::task::Group;

const FUNCTIONS: usize = 500;
const GRAPHS: usize = 100;
const FAILURES: usize = 50;
const FAILURE_TEXT_BYTES: usize = 4 << 10;
const EVENTS: usize = 200;
/// How many runs are recorded between two reports.
const SPANS: usize = 1000;

/// How the tasks of a function, of a graph or of the whole cluster have fared.
#[derive(Default)]
pub(crate) struct Tally {
    pub pending: Cell<u64>,
    pub success: Cell<u64>,
    pub failed: Cell<u64>,
    pub canceled: Cell<u64>,
    pub busy_ns: Cell<u64>,
}

impl Tally {
    pub fn add_pending(&self) {
        self.pending.update(|pending| pending + 1);
    }

    pub fn finished(&self) -> u64 {
        self.success.get() + self.failed.get() + self.canceled.get()
    }

    fn count(&self, ending: Ending, duration_ns: u64) {
        let counter = match ending {
            Ending::Returned => &self.success,
            Ending::Cancelled => &self.canceled,
            _ => &self.failed,
        };
        counter.update(|count| count + 1);
        self.busy_ns.update(|busy| busy.saturating_add(duration_ns));
    }
}

#[derive(Default)]
pub(crate) struct Statistics {
    pub total: Tally,
    /// Tasks that lack an input.
    pub waiting: u64,
    pub functions: FxHashMap<String, Rc<Tally>>,
    pub graphs: VecDeque<((ClientId, TaskId), Rc<Tally>)>,
    pub failures: VecDeque<Failure>,
    pub events: VecDeque<ClusterEvent>,
    pub spans: Vec<Span>,
    /// One run in `1 << sparseness` is recorded. It rises as the spans fill up, so they cover the whole interval.
    sparseness: u32,
    runs_seen: u64,
}

impl Statistics {
    pub fn function(&mut self, name: &str) -> Rc<Tally> {
        let mut name = truncated(name, NAME_BYTES);
        if self.functions.len() >= FUNCTIONS && !self.functions.contains_key(name) {
            self.functions.retain(|_, tally| Rc::strong_count(tally) > 1);
            if self.functions.len() >= FUNCTIONS {
                name = "(other functions)";
            }
        }
        self.functions.get(name).cloned().unwrap_or_else(|| self.functions.entry(name.into()).or_default().clone())
    }

    pub fn graph(&mut self, spec: &Spec) -> Option<Rc<Tally>> {
        let key = (spec.graph.0 != 0).then_some((spec.client, spec.graph))?;
        if let Some((_, tally)) = self.graphs.iter().rev().find(|(other, _)| *other == key) {
            return Some(tally.clone());
        }
        let tally = Rc::new(Tally::default());
        push_bounded(&mut self.graphs, (key, tally.clone()), GRAPHS);
        Some(tally)
    }

    pub fn count_ending(&mut self, group: &Group, ending: Ending, duration_ns: u64) {
        if !group.spec.resident {
            self.total.count(ending, duration_ns);
        }
        for tally in group.tallies() {
            tally.pending.update(|pending| pending - 1);
            tally.count(ending, duration_ns);
        }
    }

    pub fn wants_record_of(&mut self, outcome: &Outcome) -> bool {
        self.runs_seen += 1;
        is_failure(outcome) || self.is_sampled()
    }

    fn is_sampled(&self) -> bool {
        self.runs_seen.trailing_zeros() >= self.sparseness
    }

    pub fn record(&mut self, now: Duration, function: &str, worker: String, outcome: &Outcome) {
        let (time_ms, function) = (now.as_millis() as u64, truncated(function, NAME_BYTES));
        if is_failure(outcome) {
            // A traceback ends with what matters most.
            let text = outcome.text();
            let start = (text.len().saturating_sub(FAILURE_TEXT_BYTES)..).find(|at| text.is_char_boundary(*at));
            let text = text[start.unwrap_or(0)..].into();
            let failure = Failure { time_ms, function: function.into(), worker: worker.clone(), text };
            push_bounded(&mut self.failures, failure, FAILURES);
        }
        if !self.is_sampled() {
            return;
        }
        if self.spans.len() >= SPANS {
            self.sparseness += 1;
            self.spans = std::mem::take(&mut self.spans).into_iter().step_by(2).collect();
        }
        let (duration_ns, failed) = (outcome.duration_ns, is_failure(outcome));
        self.spans.push(Span { end_ms: time_ms, duration_ns, function: function.into(), worker, failed });
    }

    pub fn take_spans(&mut self) -> Vec<Span> {
        self.sparseness = 0;
        std::mem::take(&mut self.spans)
    }

    pub fn record_event(&mut self, now: Duration, text: String) {
        push_bounded(&mut self.events, ClusterEvent { time_ms: now.as_millis() as u64, text }, EVENTS);
    }
}

fn is_failure(outcome: &Outcome) -> bool {
    !matches!(outcome.ending, Ending::Returned | Ending::Cancelled)
}

fn push_bounded<T>(history: &mut VecDeque<T>, item: T, limit: usize) {
    if history.len() == limit {
        history.pop_front();
    }
    history.push_back(item);
}
