//! Counts how often rare branches are reached, so that a test can show that it got there.
//!
//! Without the `simulator` feature nothing is counted.

macro_rules! branches {
    ($($(#[$about:meta])* $name:ident,)*) => {
        /// A branch that only faults or unusual timing lead to.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Branch {
            $($(#[$about])* $name,)*
        }

        #[cfg(feature = "simulator")]
        const ALL: &[Branch] = &[$(Branch::$name,)*];
    };
}

branches! {
    /// A zone was retired.
    ZoneRetired,
}

#[cfg(feature = "simulator")]
thread_local! {
    static COUNTS: std::cell::RefCell<[u64; ALL.len()]> = const { std::cell::RefCell::new([0; _]) };
}

#[inline]
pub(crate) fn reached(branch: Branch) {
    #[cfg(feature = "simulator")]
    COUNTS.with_borrow_mut(|counts| counts[branch as usize] += 1);
    let _ = branch;
}

/// How often this thread of the system has reached each branch since the last call.
#[cfg(feature = "simulator")]
pub fn take_marks() -> std::collections::BTreeMap<Branch, u64> {
    ALL.iter().copied().zip(COUNTS.replace([0; _])).collect()
}
