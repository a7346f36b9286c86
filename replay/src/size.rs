//! Sizes and times as people read them.

const PREFIXES: [char; 5] = ['K', 'M', 'G', 'T', 'P'];

/// Writes a size in binary units, such as `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog(1024) as usize).min(PREFIXES.len());
    if power == 0 {
        return format!("{bytes} B");
    }
    let number = format!("{:.1}", bytes as f64 / (1u64 << (10 * power)) as f64);
    let prefix = PREFIXES[power - 1];
    format!("{} {prefix}iB", number.trim_end_matches(".0"))
}

/// Writes a time in seconds, and a long one in larger units too: `33830 s (9.4 hours)`.
pub(crate) fn format_duration(time: std::time::Duration) -> String {
    let seconds = time.as_secs_f64();
    let larger = [
        ("years", 365.0 * 86400.0),
        ("days", 86400.0),
        ("hours", 3600.0),
    ];
    match larger.into_iter().find(|&(_, unit)| seconds >= 2.0 * unit) {
        Some((name, unit)) => format!("{seconds:.0} s ({:.1} {name})", seconds / unit),
        None if seconds >= 100.0 || time.is_zero() => format!("{seconds:.0} s"),
        None if seconds >= 0.01 => format!("{seconds:.2} s"),
        None => format!("{seconds:.6} s"),
    }
}
