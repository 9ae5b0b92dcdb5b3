//! Numbers as people read them.

use scaler_protocol::human_bytes;

/// A count such as `1,234,567`.
pub fn grouped(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

/// A rate without its unit, such as `0.25`, `7.5` or `12,000`.
pub fn rate(per_second: f64) -> String {
    match per_second {
        ..=0.0 => "0".into(),
        ..0.995 => format!("{per_second:.2}"),
        ..9.95 => format!("{per_second:.1}"),
        _ => grouped(per_second.round() as u64),
    }
}

/// A duration in its one or two largest units, such as `350µs`, `2.5s` or `3m 05s`.
pub fn short_duration(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    match seconds {
        ..=0.0 => "0s".into(),
        ..0.000_999_5 => format!("{:.0}µs", seconds * 1e6),
        ..0.9995 => format!("{:.0}ms", seconds * 1e3),
        ..9.95 if seconds.fract() != 0.0 => format!("{seconds:.1}s"),
        _ if whole < 60 => format!("{whole}s"),
        _ if whole < 3600 => format!("{}m {:02}s", whole / 60, whole % 60),
        _ if whole < 86_400 => format!("{}h {:02}m", whole / 3600, whole / 60 % 60),
        _ => format!("{}d {:02}h", whole / 86_400, whole / 3600 % 24),
    }
}

/// A manager's capabilities and resources, such as `linux, cpu=8, memory=23.5 GiB`.
pub fn offers(capabilities: &str) -> String {
    let readable = capabilities.split(',').map(|offer| match offer.strip_prefix("memory=").map(str::parse) {
        Some(Ok(bytes)) => format!("memory={}", human_bytes(bytes)),
        _ => offer.into(),
    });
    Vec::from_iter(readable).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_grouped_in_thousands() {
        assert_eq!([0, 999, 1000, 1_002_003].map(grouped), ["0", "999", "1,000", "1,002,003"]);
    }

    #[test]
    fn memory_alone_is_offered_in_bytes() {
        assert_eq!(offers("cpu=2048,memory=2048"), "cpu=2048, memory=2.0 KiB");
    }

    #[test]
    fn slow_rates_keep_their_fractions() {
        assert_eq!([0.0, 0.25, 7.54, 9.99, 12_000.4].map(rate), ["0", "0.25", "7.5", "10", "12,000"]);
    }

    #[test]
    fn durations_round_into_the_next_unit() {
        let seconds = [0.0, 0.000_35, 0.000_999_9, 0.9999, 2.54, 3.0, 59.7, 185.0, 7260.0, 90_000.0];
        let expected = ["0s", "350µs", "1ms", "1.0s", "2.5s", "3s", "1m 00s", "3m 05s", "2h 01m", "1d 01h"];
        assert_eq!(seconds.map(short_duration), expected);
    }
}
