//! A made-up cluster of any size, whose reports are the same on every run.

use scaler_protocol::{
    AppStatus, ClusterEvent, Count, DurableStatus, Failure, FunctionStatus, GraphStatus, ManagerStatus, ObjectStatus,
    PoolStatus, Span, Status, StorageStatus, TaskCounts, Usage, WorkerStatus, worker_name,
};

use crate::Observation;

const WORKERS_PER_MANAGER: u32 = 8;
const SPANS: usize = 1000;
const FAILURES: usize = 50;
/// Names, and tasks a second on one worker.
const FUNCTIONS: [(&str, u64); 3] = [("load_prices", 9), ("price_option", 4), ("simulate_paths", 2)];

/// Workers that take turns at three functions, one of which fails now and then.
pub struct Simulation {
    status: Status,
}

impl Simulation {
    pub fn new(workers: u32) -> Self {
        let manager_name = |index: u32| format!("node-{}", index + 1);
        let worker = |index: u32| {
            let manager = manager_name(index / WORKERS_PER_MANAGER);
            let name = worker_name(&manager, index % WORKERS_PER_MANAGER);
            WorkerStatus { name, manager, pid: 4000 + index, state: "running".into(), ..WorkerStatus::default() }
        };
        let manager = |index: u32| {
            let slots = (workers - index * WORKERS_PER_MANAGER).min(WORKERS_PER_MANAGER);
            ManagerStatus {
                name: manager_name(index),
                host: format!("{}.example", manager_name(index)),
                capabilities: "cpu=8,linux".into(),
                slots,
                desired: slots,
                assigned: u64::from(slots) * 3,
                usage: usage(1 + index % 4, 11),
                cache_bytes: 96 << 20,
                ..ManagerStatus::default()
            }
        };
        let function = |(name, rate): (&str, u64)| FunctionStatus {
            name: name.into(),
            pending: u64::from(workers) * 20 * (rate + 3),
            ..Default::default()
        };
        let object =
            ObjectStatus { id: "5f3a9c01".into(), owner: "client 7be2".into(), bytes: 96 << 20, spilled: false };
        let status = Status {
            instance: "simulated".into(),
            scheduler: usage(12, 37),
            clients: 1,
            functions: FUNCTIONS.map(function).into(),
            workers: (0..workers).map(worker).collect(),
            managers: (0..workers.div_ceil(WORKERS_PER_MANAGER)).map(manager).collect(),
            events: vec![ClusterEvent { time_ms: 0, text: "worker manager node-1 joined".into() }],
            storage: StorageStatus {
                connected: true,
                objects: 1,
                memory_bytes: object.bytes,
                memory_limit_bytes: 1 << 30,
                spilled_bytes: 0,
                largest: vec![object],
            },
            pools: pools(),
            durable: durable(),
            ..Status::default()
        };
        Self { status }
    }

    /// The report of the next second.
    pub fn advance(&mut self) -> Status {
        self.status.time_ms += 1000;
        self.status.spans.clear();
        for index in 0..self.status.workers.len() {
            self.work(index);
        }
        self.fail_one();
        self.add_up();
        self.status.clone()
    }

    /// What a monitor knows after this many more reports.
    pub fn observed_for(&mut self, reports: usize) -> Observation {
        let mut observation = Observation::default();
        (0..reports).for_each(|_| observation.observe(self.advance()));
        observation
    }

    fn work(&mut self, index: usize) {
        let Status { time_ms, workers, functions, spans, .. } = &mut self.status;
        let turn = index + (*time_ms / 1000) as usize;
        let chosen = (index + turn / 4) % FUNCTIONS.len();
        let (worker, function, rate) = (&mut workers[index], &mut functions[chosen], FUNCTIONS[chosen].1);
        let finished = (rate - (turn % 7 / 5) as u64).min(function.pending);
        let duration_ns = 950_000_000 / rate;
        function.pending -= finished;
        function.success += finished;
        function.busy_ns += finished * duration_ns;
        worker.finished += finished;
        worker.function = function.name.clone();
        worker.usage = usage(60 + (turn * 17 % 40) as u32, 30 + (index * 13 % 50) as u64);
        worker.queued = (turn % 5) as u32;
        worker.free = 1000 - worker.queued;
        let span = |run| Span {
            end_ms: *time_ms - 1000 + (run + 1) * 1000 / rate,
            duration_ns,
            function: function.name.clone(),
            worker: worker.name.clone(),
            failed: false,
        };
        spans.extend((0..finished).map(span).take(SPANS - spans.len()));
    }

    fn fail_one(&mut self) {
        let Status { time_ms, functions, spans, failures, .. } = &mut self.status;
        let function = &mut functions[1];
        let span = spans.iter_mut().find(|span| span.function == function.name);
        let Some(span) = span.filter(|_| time_ms.is_multiple_of(7000)) else { return };
        span.failed = true;
        function.success -= 1;
        function.failed += 1;
        let text = format!(
            "Traceback (most recent call last):\n  File \"pricing.py\", line 41, in price_option\n    \
             raise ValueError(f\"no quote for row {{row}}\")\nValueError: no quote for row {}\n",
            function.success
        );
        failures.push(Failure {
            time_ms: span.end_ms,
            function: span.function.clone(),
            worker: span.worker.clone(),
            text,
        });
        failures.drain(..failures.len().saturating_sub(FAILURES));
    }

    fn add_up(&mut self) {
        let status = &mut self.status;
        let sum = |field: fn(&FunctionStatus) -> u64| status.functions.iter().map(field).sum::<u64>();
        let (pending, success, failed) = (sum(|f| f.pending), sum(|f| f.success), sum(|f| f.failed));
        let (running, finished) = (pending.min(status.workers.len() as u64), success + failed);
        let count = |name: &str, count| Count { name: name.into(), count };
        status.tasks = TaskCounts { queued: pending - running, running, success, failed, ..TaskCounts::default() };
        status.graphs = vec![GraphStatus { name: "7be2/1".into(), total: pending + finished, finished }];
        status.waits = Vec::from_iter((pending > running).then(|| count("all workers are busy", pending - running)));
        status.sent = vec![count("Task", finished + running), count("Outcome", finished)];
        status.received = vec![count("Task", finished + pending), count("Outcome", finished)];
    }
}

fn pools() -> Vec<PoolStatus> {
    let pool = |name: &str| PoolStatus { app: "pricing".into(), name: name.into(), ..PoolStatus::default() };
    vec![
        PoolStatus { containers: 2, starting: 1, running: 2, queued: 14, usage: usage(183, 412), ..pool("Model") },
        PoolStatus { problem: "KeyError: 'SMTP_HOST'".into(), ..pool("report") },
    ]
}

fn durable() -> DurableStatus {
    DurableStatus {
        on_disk: true,
        calls: TaskCounts { queued: 12, success: 340, failed: 1, ..TaskCounts::default() },
        queues: vec![Count { name: "orders".into(), count: 57 }],
        dicts: vec![Count { name: "quotes".into(), count: 1200 }],
        apps: vec![AppStatus { name: "pricing".into(), state: "deployed".into(), functions: 2 }],
    }
}

fn usage(cpu_percent: u32, rss_mebibytes: u64) -> Usage {
    Usage { cpu_percent: cpu_percent as f32, rss_bytes: rss_mebibytes << 20 }
}
