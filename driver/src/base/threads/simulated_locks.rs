//! The parts of `parking_lot` that the driver uses. While an executor is running, a thread that
//! must wait lets others run, and any thread may be preempted where it lets go of a lock.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::seeded::{self, Key};

/// Tries until it succeeds or `patience` runs out, and waits for `key` in between.
fn acquire<G>(key: Key, patience: Option<Duration>, attempt: impl Fn() -> Option<G>) -> Option<G> {
    let deadline = patience.map(|patience| seeded::now() + patience);
    loop {
        if let Some(guard) = attempt() {
            return Some(guard);
        }
        if deadline.is_some_and(|deadline| deadline <= seeded::now()) {
            return None;
        }
        seeded::wait(key, deadline);
    }
}

/// One of `parking_lot`'s guards. It is `None` only while its holder has let go of the lock.
pub(crate) struct Guard<'a, L, G> {
    lock: &'a L,
    held: Option<G>,
}

impl<'a, L, G> Guard<'a, L, G> {
    fn new(lock: &'a L, held: Option<G>) -> Self {
        Self { lock, held }
    }

    fn release(&mut self) {
        if self.held.take().is_some() && seeded::is_running() {
            seeded::wake_all(Key::of(self.lock));
        }
    }
}

impl<L, G> Drop for Guard<'_, L, G> {
    fn drop(&mut self) {
        self.release();
        seeded::may_preempt();
    }
}

impl<L, G: Deref> Deref for Guard<'_, L, G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        self.held.as_ref().expect("the lock is held")
    }
}

impl<L, G: DerefMut> DerefMut for Guard<'_, L, G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        self.held.as_mut().expect("the lock is held")
    }
}

#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(parking_lot::Mutex<T>);

pub(crate) type MutexGuard<'a, T> = Guard<'a, Mutex<T>, parking_lot::MutexGuard<'a, T>>;

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }

    fn take(&self) -> Option<parking_lot::MutexGuard<'_, T>> {
        match self.0.try_lock() {
            None if seeded::is_running() => acquire(Key::of(self), None, || self.0.try_lock()),
            None => Some(self.0.lock()),
            held => held,
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        Guard::new(self, self.take())
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        Some(Guard::new(self, Some(self.0.try_lock()?)))
    }

    pub fn try_lock_for(&self, patience: Duration) -> Option<MutexGuard<'_, T>> {
        let held = if seeded::is_running() {
            acquire(Key::of(self), Some(patience), || self.0.try_lock())
        } else {
            self.0.try_lock_for(patience)
        };
        Some(Guard::new(self, Some(held?)))
    }

    pub fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

impl<T> MutexGuard<'_, T> {
    pub fn unlocked<U>(guard: &mut Self, work: impl FnOnce() -> U) -> U {
        guard.release();
        seeded::may_preempt();
        let outcome = work();
        guard.held = guard.lock.take();
        outcome
    }

    pub fn bump(guard: &mut Self) {
        match &mut guard.held {
            Some(held) if !seeded::is_running() => parking_lot::MutexGuard::bump(held),
            _ => Self::unlocked(guard, || seeded::sleep(Duration::ZERO)),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Condvar(parking_lot::Condvar);

impl Condvar {
    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        match &mut guard.held {
            Some(held) if !seeded::is_running() => self.0.wait(held),
            _ => self.wait_until(guard, None),
        }
    }

    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, patience: Duration) {
        match &mut guard.held {
            Some(held) if !seeded::is_running() => _ = self.0.wait_for(held, patience),
            _ => self.wait_until(guard, Some(seeded::now() + patience)),
        }
    }

    fn wait_until<T>(&self, guard: &mut MutexGuard<'_, T>, deadline: Option<Duration>) {
        guard.release();
        seeded::wait(Key::of(self), deadline);
        guard.held = guard.lock.take();
    }

    pub fn notify_one(&self) {
        if seeded::is_running() {
            seeded::wake_one(Key::of(self));
        }
        self.0.notify_one();
    }

    pub fn notify_all(&self) {
        if seeded::is_running() {
            seeded::wake_all(Key::of(self));
        }
        self.0.notify_all();
    }
}

#[derive(Debug, Default)]
pub(crate) struct RwLock<T> {
    lock: parking_lot::RwLock<T>,
    /// As in `parking_lot`, a writer that waits keeps new readers out.
    writers_waiting: AtomicUsize,
}

pub(crate) type RwLockReadGuard<'a, T> = Guard<'a, RwLock<T>, parking_lot::RwLockReadGuard<'a, T>>;
pub(crate) type RwLockWriteGuard<'a, T> =
    Guard<'a, RwLock<T>, parking_lot::RwLockWriteGuard<'a, T>>;

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self {
            lock: parking_lot::RwLock::new(value),
            writers_waiting: 0.into(),
        }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        if !seeded::is_running() {
            return Guard::new(self, Some(self.lock.read()));
        }
        let is_open = || self.writers_waiting.load(Relaxed) == 0;
        let attempt = || self.lock.try_read().filter(|_| is_open());
        Guard::new(self, acquire(Key::of(self), None, attempt))
    }

    pub fn try_read_recursive_for(&self, patience: Duration) -> Option<RwLockReadGuard<'_, T>> {
        let held = if seeded::is_running() {
            acquire(Key::of(self), Some(patience), || self.lock.try_read())
        } else {
            self.lock.try_read_recursive_for(patience)
        };
        Some(Guard::new(self, Some(held?)))
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        if !seeded::is_running() {
            return Guard::new(self, Some(self.lock.write()));
        }
        self.writers_waiting.fetch_add(1, Relaxed);
        let held = acquire(Key::of(self), None, || self.lock.try_write());
        self.writers_waiting.fetch_sub(1, Relaxed);
        Guard::new(self, held)
    }
}

impl<T> RwLockWriteGuard<'_, T> {
    pub fn unlock_fair(mut guard: Self) {
        if seeded::is_running() {
            guard.release();
            seeded::sleep(Duration::from_nanos(1));
        } else if let Some(held) = guard.held.take() {
            parking_lot::RwLockWriteGuard::unlock_fair(held);
        }
    }
}
