//! What the cluster reports about itself: `protocol/monitor.capnp`. The JSON forms are those of `client.status()`.

use serde::Serialize;

use crate::{TaskId, record::records};

records! { monitor_capnp:
    /// Asks for the status of a task, of the cluster or of storage.
    #[derive(Default)]
    Query { task: TaskId as scalar, limit: u32 as scalar }
    /// Where one task stands.
    #[derive(Default, Serialize)]
    TaskStatus { state: String as text, worker: String as text, attempts: u32 as scalar, reason: String as text }
    /// What a process consumes.
    #[derive(Copy, Default, Serialize)]
    Usage { cpu_percent: f32 as scalar, rss_bytes: u64 as scalar }
    /// Tasks by state.
    #[derive(Copy, Default, Serialize)]
    TaskCounts {
        waiting: u64 as scalar,
        queued: u64 as scalar,
        running: u64 as scalar,
        success: u64 as scalar,
        failed: u64 as scalar,
        canceled: u64 as scalar,
    }
    /// The tasks that share a name.
    #[derive(Default, Serialize)]
    FunctionStatus {
        name: String as text,
        pending: u64 as scalar,
        success: u64 as scalar,
        failed: u64 as scalar,
        canceled: u64 as scalar,
        busy_ns: u64 as scalar,
    }
    /// One worker process.
    #[derive(Default, Serialize)]
    WorkerStatus {
        name: String as text,
        manager: String as text,
        pid: u32 as scalar,
        state: String as text,
        function: String as text,
        usage: Usage as record,
        queued: u32 as scalar,
        free: u32 as scalar,
        finished: u64 as scalar,
    }
    /// What a manager says of itself.
    #[derive(Default)]
    ManagerReport {
        usage: Usage as record,
        workers: Vec<WorkerStatus> as list,
        cache_bytes: u64 as scalar,
        problem: String as text,
    }
    /// One worker manager.
    #[derive(Default, Serialize)]
    ManagerStatus {
        name: String as text,
        host: String as text,
        capabilities: String as text,
        slots: u32 as scalar,
        desired: u32 as scalar,
        assigned: u64 as scalar,
        draining: bool as scalar,
        usage: Usage as record,
        cache_bytes: u64 as scalar,
        problem: String as text,
    }
    /// The connected managers that one manager launched.
    Launched { managers: Vec<ManagerStatus> as list }
    /// A named number.
    #[derive(Default, Serialize)]
    Count { name: String as text, count: u64 as scalar }
    /// A task that failed.
    #[derive(Default, Serialize)]
    Failure { time_ms: u64 as scalar, function: String as text, worker: String as text, text: String as text }
    /// A finished run.
    #[derive(Default, Serialize)]
    Span {
        end_ms: u64 as scalar,
        duration_ns: u64 as scalar,
        function: String as text,
        worker: String as text,
        failed: bool as scalar,
    }
    /// A change to the managers.
    #[derive(Default, Serialize)]
    ClusterEvent { time_ms: u64 as scalar, text: String as text }
    /// A graph's progress.
    #[derive(Default, Serialize)]
    GraphStatus { name: String as text, total: u64 as scalar, finished: u64 as scalar }
    /// One stored object.
    #[derive(Default, Serialize)]
    ObjectStatus { id: String as text, owner: String as text, bytes: u64 as scalar, spilled: bool as scalar }
    /// What object storage holds.
    #[derive(Default, Serialize)]
    StorageStatus {
        connected: bool as scalar,
        objects: u64 as scalar,
        memory_bytes: u64 as scalar,
        memory_limit_bytes: u64 as scalar,
        spilled_bytes: u64 as scalar,
        largest: Vec<ObjectStatus> as list,
    }
    /// The containers of one function.
    #[derive(Default, Serialize)]
    PoolStatus {
        app: String as text,
        name: String as text,
        containers: u32 as scalar,
        starting: u32 as scalar,
        outdated: u32 as scalar,
        running: u64 as scalar,
        queued: u64 as scalar,
        usage: Usage as record,
        problem: String as text,
    }
    /// One app.
    #[derive(Default, Serialize)]
    AppStatus { name: String as text, state: String as text, functions: u32 as scalar }
    /// What outlives clients.
    #[derive(Default, Serialize)]
    DurableStatus {
        on_disk: bool as scalar,
        calls: TaskCounts as record,
        queues: Vec<Count> as list,
        dicts: Vec<Count> as list,
        apps: Vec<AppStatus> as list,
    }
    /// The whole cluster.
    #[derive(Default, Serialize)]
    Status {
        instance: String as text,
        time_ms: u64 as scalar,
        scheduler: Usage as record,
        clients: u32 as scalar,
        tasks: TaskCounts as record,
        functions: Vec<FunctionStatus> as list,
        graphs: Vec<GraphStatus> as list,
        managers: Vec<ManagerStatus> as list,
        workers: Vec<WorkerStatus> as list,
        waits: Vec<Count> as list,
        sent: Vec<Count> as list,
        received: Vec<Count> as list,
        failures: Vec<Failure> as list,
        events: Vec<ClusterEvent> as list,
        spans: Vec<Span> as list,
        storage: StorageStatus as record,
        pools: Vec<PoolStatus> as list,
        durable: DurableStatus as record,
    }
}
