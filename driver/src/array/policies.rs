//! Giving an array a researcher's policies.

use super::Array;
use crate::base::policy::Policies;

impl Array {
    /// Lets `policies` choose in the driver's place for as long as the array is open. This is for
    /// measurement. Only the first call has an effect, and a scheme ignores what it has no use for.
    pub fn set_policies(&self, policies: Policies) {
        self.inner.read().plan.policies.set(policies);
    }
}
