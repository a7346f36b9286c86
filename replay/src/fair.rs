//! What makes a comparison fair: buffers that cost the same, a figure with flushes beside one
//! that memory flatters, and a warning where the trace is too small to show a difference.

use shingle_driver::Scheme;

use crate::Result;
use crate::lab::{Contender, Experiment};
use crate::progress::Monitor;
use crate::results::{Measurement, Report, Settings};
use crate::rig::{CACHE_COPIES, Design, Hardware, Tuning, conventional_in, has_ft_buffer};
use crate::size::format_size;
use crate::trace::Trace;

/// How many writes lie between the flushes that are added to a trace without any.
pub const FLUSH_EVERY: u64 = 100;
/// A scheme that absorbs a smaller share of the writes is not run again with flushes.
pub(crate) const NOTABLE_SHARE: f64 = 0.01;
/// An FT-buffer of fewer bands has no room to sort blocks by their home.
const FEW_BANDS: u64 = 3;

/// Gives the arrays of one comparison buffers that cost the same capacity.
///
/// An FT-buffer is made of whole bands, and at least one. Where one of the arrays has it, the
/// conventional buffers get the area that it really takes. A cache on the members gets that area
/// too, unless `tuning` gives its size.
pub fn equalise_buffers(designs: &mut [Design], tuning: &Tuning) {
    let in_bands = |design: &Design| {
        let (bytes, band) = (design.options.buffer_bytes?, design.band_bytes());
        has_ft_buffer(design.scheme).then(|| (bytes.saturating_add(band / 2) / band).max(1) * band)
    };
    let asked = || {
        designs
            .iter()
            .find_map(|design| design.options.buffer_bytes)
    };
    let Some(conventional) = designs
        .iter()
        .find_map(in_bands)
        .map(conventional_in)
        .or_else(asked)
    else {
        return;
    };
    for Design {
        scheme,
        disks,
        options,
        ..
    } in designs
    {
        if options.buffer_bytes.is_some() && !has_ft_buffer(*scheme) {
            options.buffer_bytes = Some(conventional);
        }
        if options.cache_bytes.is_some()
            && options.cache_devices == 0
            && tuning.cache_size.is_none()
        {
            options.cache_bytes = Some(conventional.saturating_mul(*disks as u64) / CACHE_COPIES);
        }
    }
}

/// Like [`compare`](crate::run::compare). If nothing flushes the trace, each array that absorbs 1% or more of its
/// writes in memory is also run with flushes: see [`Measurement::with_flushes`].
pub fn compare_with_flushes(
    trace: &Trace,
    designs: &[Design],
    settings: &Settings,
    monitor: &dyn Monitor,
) -> Result<Vec<Measurement>> {
    let contenders: Vec<_> = designs.iter().cloned().map(Contender::from).collect();
    Experiment::new(settings.clone(), Hardware::default()).compare(trace, &contenders, monitor)
}

/// Why a report's figures may say less about the schemes than they seem to.
pub fn warnings(report: &Report) -> Vec<String> {
    const REMEDY: &str = "overlay it with --copies, or use a larger one";
    let results = || report.results.iter().filter(|m| m.user_bytes_written > 0);
    let names = |test: &dyn Fn(&Measurement) -> bool| {
        let names: Vec<_> = results()
            .filter(|m| test(m))
            .map(|m| m.scheme.as_str())
            .collect();
        (!names.is_empty()).then(|| names.join(", "))
    };
    let too_small = match report.results.len() {
        1 => "the trace is too small to judge the scheme",
        _ => "the trace is too small to tell the schemes apart",
    };
    let at_ease = |m: &Measurement| m.gc_count == 0 && m.space.zone_bytes.is_some();
    let idle = names(&|m| at_ease(m) && m.space.spare_bytes == 0);
    let uncleaned = names(&|m| at_ease(m) && m.space.spare_bytes > 0);
    let cramped = names(&|m| {
        let Ok(scheme) = m.scheme.parse::<Scheme>() else {
            return false;
        };
        let bands = if has_ft_buffer(scheme) { FEW_BANDS } else { 1 };
        let least = m.space.zone_bytes.unwrap_or(0) * bands * m.disks.len() as u64;
        m.gc_count > 0 && m.space.spare_bytes == 0 && (1..least).contains(&m.space.buffer_bytes)
    });
    let costs = || {
        results()
            .map(|m| m.space.buffer_cost_bytes)
            .filter(|&cost| cost > 0)
    };
    let uneven = costs()
        .min()
        .zip(costs().max())
        .filter(|(least, most)| most - least > most / 20);
    let mut warnings = Vec::new();
    if let Some(names) = idle {
        warnings.push(format!(
            "{too_small}: it never fills the buffer of {names}; {REMEDY}"
        ));
    }
    if let Some(names) = cramped {
        let cause = format!("the buffer of {names} is small beside a band");
        warnings.push(format!("{too_small}: {cause}; raise --buffer, {REMEDY}"));
    }
    if let Some(names) = uncleaned {
        warnings.push(format!(
            "the trace is too small to use up the spare space of {names}, so the cost of \
             cleaning is left out"
        ));
    }
    if let Some((least, most)) = uneven {
        let (least, most) = (format_size(least), format_size(most));
        warnings.push(format!(
            "the buffers are not of equal cost: they take from {least} to {most} of capacity; \
             see --buffer and --cache-size"
        ));
    }
    warnings
}
