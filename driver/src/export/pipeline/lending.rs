//! Memory for large writes, which a device may keep for a while instead of copying it.
//!
//! It is reused once the device lets go, since new memory would have to be cleared first.

use bytes::Bytes;
use parking_lot::Mutex;

/// The most memory that waits to be reused, for all clients together.
const MOST_RETURNED: usize = 16 << 20;

static RETURNED: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

struct Lent(Vec<u8>);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let (mut returned, mut room) = (RETURNED.lock(), MOST_RETURNED);
        returned.insert(0, std::mem::take(&mut self.0));
        returned.retain(|it| {
            room.checked_sub(it.len())
                .inspect(|left| room = *left)
                .is_some()
        });
    }
}

pub fn lend(memory: Vec<u8>) -> Bytes {
    Bytes::from_owner(Lent(memory))
}

/// So many bytes, which may hold the data of earlier requests.
pub fn obtain(length: usize) -> Vec<u8> {
    let mut returned = RETURNED.lock();
    let fitting = returned.iter().position(|it| it.len() == length);
    let reused = fitting.map(|index| returned.remove(index));
    drop(returned);
    reused.unwrap_or_else(|| vec![0; length])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_reused_only_once_its_last_user_has_let_go() {
        const LENGTH: usize = 12_347;
        let lent = lend(vec![7; LENGTH]);
        let part = lent.slice(1..3);
        drop(lent);
        obtain(LENGTH).fill(9);
        assert_eq!(part[..], [7, 7]);
        drop(part);
        assert_eq!(obtain(LENGTH).len(), LENGTH);
        (0..4).for_each(|_| drop(lend(vec![0; MOST_RETURNED / 2])));
        assert!(RETURNED.lock().iter().map(Vec::len).sum::<usize>() <= MOST_RETURNED);
    }
}
