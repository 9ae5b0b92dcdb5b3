//! The cost of one task in the core and in the codec.

use std::{hint::black_box, sync::Arc};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use scaler_benches::{Rig, results, tasks};
use scaler_protocol::{Decoder, Encoder, Message};

const BATCH: u64 = 2000;

fn core(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("core");
    for (name, count) in [("flood", BATCH), ("lone task", 1)] {
        let mut rig = Rig::new(1);
        rig.add_managers(1, 2, 1000);
        group.throughput(Throughput::Elements(count)).bench_function(name, |bencher| {
            bencher.iter(|| {
                rig.submit(count);
                rig.complete(count);
            });
        });
    }
}

fn codec(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("codec");
    group.throughput(Throughput::Elements(BATCH));
    let submitted = tasks(&Arc::default(), 0..BATCH);
    let Message::Tasks(body) = &submitted else { return };
    for (name, message) in [("results", results(&body.tasks)), ("tasks", submitted.clone())] {
        let messages = [message];
        let bytes = Encoder::default().encode(0, &messages);
        group.bench_function(format!("encode {name}"), |b| {
            b.iter(|| Encoder::default().encode(0, black_box(&messages)))
        });
        group.bench_function(format!("decode {name}"), |b| b.iter(|| Decoder::default().decode(black_box(&bytes))));
    }
}

criterion_group!(benches, core, codec);
criterion_main!(benches);
