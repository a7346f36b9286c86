//! How many pages to read on a miss. On a disk, each read interrupts a stream with two seeks.

/// 4 MiB, which maps almost 2 GiB of a log's volume.
const MOST_PAGES: u64 = 1024;
const GROWTH: u64 = 4;
/// A stream misses nothing in pages that are in memory already, so it may pass this many.
const MOST_PASSED: u64 = 64;

/// The latest reads, as their end and their length, the newest first.
#[derive(Debug, Default)]
pub(super) struct ReadAhead([(u64, u64); 4]);

impl ReadAhead {
    /// A miss shortly after the end of an earlier read reads more than that one did.
    pub fn missed(&mut self, page: u64) -> u64 {
        let continues = |&(end, _): &(u64, u64)| (end..=end + MOST_PASSED).contains(&page);
        let continued = self.0.iter().position(continues);
        let pages = continued.map_or(1, |index| (GROWTH * self.0[index].1).clamp(1, MOST_PAGES));
        let replaced = continued.unwrap_or(self.0.len() - 1);
        self.0[..=replaced].rotate_right(1);
        self.0[0] = (page + pages, pages);
        pages
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_reads_ever_further_ahead_and_scattered_misses_do_not() {
        let mut ahead = ReadAhead::default();
        assert_eq!(
            [10, 11, 500, 15, 900, 31].map(|page| ahead.missed(page)),
            [1, 4, 1, 16, 1, 64]
        );
    }

    #[test]
    fn pages_that_are_in_memory_do_not_end_a_stream() {
        let mut ahead = ReadAhead::default();
        assert_eq!([100, 103, 120].map(|page| ahead.missed(page)), [1, 4, 16]);
    }
}
