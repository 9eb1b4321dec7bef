# Run by ./run, in the cache folder. CUDA's headers come with PyTorch's wheels, and its compiler's with Triton's.
VPATH = $(HERE)/src
TORCH = $(PACKAGES)/torch
CXXFLAGS = -std=c++20 -fPIC -I$(PACKAGES)/nvidia/cu13/include -idirafter $(PACKAGES)/triton/backends/nvidia/include

all: values.so libcuda.so.1

%.o: %.cpp mock.h
	$(CXX) $(CXXFLAGS) -O1 -c $< -o $@

libcuda.so.1: runtime.o driver.o libraries.o nccl.o
	$(CXX) -shared -Wl,-soname,$@ $^ -o $@.new -ldl -lrt && mv $@.new $@
	ln -sf $@ libcuda.so && ln -sf $@ libnvidia-ml.so.1

values.so: values.cpp mock.h
	$(CXX) $(CXXFLAGS) -shared -I$(TORCH)/include $< -o $@.new -L$(TORCH)/lib -lc10 -lc10_cuda -ltorch_cpu && mv $@.new $@
