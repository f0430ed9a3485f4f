//! Rate allocation and the fluid model.
