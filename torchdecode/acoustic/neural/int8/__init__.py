"""A frozen network in integers, on x86 processors. Other processors and devices keep float32."""
