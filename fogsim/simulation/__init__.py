"""The service's allocator in virtual time, beside the strategies that it is compared with."""
