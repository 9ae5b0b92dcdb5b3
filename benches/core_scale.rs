//! The core alone, on one thread, as tasks, workers and clients multiply. Each row runs in a process of its own.

use std::{env, process::Command, time::Instant};

use scaler_benches::{PAYLOAD, Rig, own_memory_bytes};

/// Clients, tasks for each, and managers of ten workers.
const ROWS: [[u64; 3]; 6] = [
    [1, 1_000_000, 1],
    [1, 10_000_000, 1],
    [1, 1_000_000, 1000],
    [1, 10_000_000, 1000],
    [100, 10_000, 10],
    [1000, 10_000, 10],
];

fn main() -> std::io::Result<()> {
    if let Some(row) = env::args().nth(1).and_then(|index| ROWS.get(index.parse::<usize>().ok()?)) {
        measure(*row);
        return Ok(());
    }
    println!("| Clients | Tasks queued | Workers | Tasks/s | Bytes for a queued task |\n|---|---|---|---|---|");
    (0..ROWS.len()).try_for_each(|index| Command::new(env::current_exe()?).arg(index.to_string()).status().map(drop))
}

fn measure([clients, each, managers]: [u64; 3]) {
    let (mut rig, total) = (Rig::new(clients), clients * each);
    let (before, start) = (own_memory_bytes(), Instant::now());
    rig.submit(each);
    let bytes = (own_memory_bytes() - before) / total - PAYLOAD.len() as u64;
    rig.add_managers(managers, 10, 8);
    rig.complete(total);
    println!(
        "| {clients} | {total} | {} | {:.0} | {bytes} |",
        managers * 10,
        total as f64 / start.elapsed().as_secs_f64()
    );
}
