use scaler_simulation::simulate;

#[test]
fn every_task_ends_rightly_through_every_fault() {
    let (mut tasks, mut runs, mut faults) = (0, 0, 0);
    for seed in 0..400 {
        println!("seed {seed}");
        let summary = simulate(seed);
        (tasks, runs, faults) = (tasks + summary.tasks, runs + summary.runs, faults + summary.faults);
    }
    assert!(tasks > 10_000 && runs > 10_000 && faults > 1000, "{tasks} tasks, {runs} runs, {faults} faults");
}

#[test]
fn a_seed_replays() {
    for seed in 0..20 {
        assert_eq!(simulate(seed), simulate(seed));
    }
}
