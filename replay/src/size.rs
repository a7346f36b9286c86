//! Sizes as people read them.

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
